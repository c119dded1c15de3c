use super::output::{self, Outcome};
use crate::schemes::registry::{self, Description};

pub fn run() -> Outcome {
    let row = |Description { name, usual_keys, other_keys, .. }| {
        let usual: Vec<String> = usual_keys.into_iter().map(|(key, _)| key).collect();
        [name.to_owned(), usual.join(" "), other_keys.join(" ")]
    };
    let table = output::table(["SCHEME", "USUAL KEYS", "OTHER KEYS"], registry::describe_all().into_iter().map(row));
    output::print(&format!("{table}\nAdd a route with `countersign init SCHEME`.\n"))
}
