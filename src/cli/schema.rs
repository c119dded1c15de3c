use super::output::{self, Outcome};

pub fn run() -> Outcome {
    output::print(&(serde_json::to_string_pretty(&crate::config::schema())? + "\n"))
}
