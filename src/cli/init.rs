//! Adds a route to the end of the configuration, and so leaves every other byte of it alone.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

use super::{
    args::ConfigFile,
    output::{self, Outcome},
};
use crate::{
    config::DEFAULT_FILE,
    schemes::registry::{self, Description},
    settings::parse_toml,
    upstream::Address,
};

/// No such host can exist, so no key is sent anywhere until it has been replaced.
const NO_UPSTREAM: &str = "https://api.example.invalid";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// The vendor's URL [default: the scheme's, if it has one]
    #[arg(long, value_name = "URL")]
    upstream: Option<Address>,
    /// One of those that `countersign schemes` lists. The route gets its name
    scheme: String,
}

pub fn run(Args { file, upstream, scheme }: Args) -> Outcome {
    let Description { name, usual_keys, has_default_upstream, .. } = registry::describe(&scheme)?;
    let (mut text, mut exports, mut examples) = (format!("[routes.{name}]\n"), String::new(), Vec::new());
    if upstream.is_some() || !has_default_upstream {
        examples.extend(upstream.is_none().then_some("upstream"));
        text += &format!("upstream = {:?}\n", upstream.map_or(NO_UPSTREAM.into(), |given| given.to_string()));
    }
    text += &format!("auth.scheme = {name:?}\n");
    for (key, example) in &usual_keys {
        if let Some(example) = example {
            text += &format!("auth.{key} = {example:?}\n");
            examples.push(key);
        } else {
            let variable = format!("{name}_{key}").replace('-', "_").to_ascii_uppercase();
            text += &format!("auth.{key} = {{ env = {variable:?} }}\n");
            exports += &format!("  export {variable}='…'\n");
        }
    }

    let path = file.loader().file.unwrap_or(PathBuf::from(DEFAULT_FILE));
    append(&path, name, &text).map_err(|error| format!("{}: {error}; nothing was changed", path.display()))?;
    let edit =
        if examples.is_empty() { String::new() } else { format!(" Put in your own {} there.", examples.join(", ")) };
    let option = if path == Path::new(DEFAULT_FILE) {
        String::new()
    } else {
        format!(" --config '{}'", path.display().to_string().replace('\'', r"'\''"))
    };
    output::print(&format!(
        "The route {name} is now in {}.{edit} Then:\n\n{exports}  countersign serve{option}\n",
        path.display()
    ))
}

fn append(path: &Path, name: &str, route: &str) -> Outcome {
    let old = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            return Err("it is not UTF-8, so save it as that first".into());
        }
        read => read?,
    };
    let settings = old.trim_start_matches('\u{feff}');
    if parse_toml(settings)?.get("routes").is_some_and(|routes| routes.get(name).is_some()) {
        return Err(format!("there is a route {name} already").into());
    }
    let gap = if old.is_empty() {
        ""
    } else if old.ends_with('\n') {
        "\n"
    } else {
        "\n\n"
    };
    let added = [gap, route].concat().replace('\n', if old.contains("\r\n") { "\r\n" } else { "\n" });
    parse_toml(&[settings, &added].concat()).map_err(|_| "`routes` is written inline, so add the route by hand")?;
    Ok(fs::File::options().create(true).append(true).open(path)?.write_all(added.as_bytes())?)
}
