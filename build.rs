//! Lists the presets, so that adding one takes only its file.

use std::{env, error::Error, fs, path::Path};

const FOLDER: &str = "src/schemes/presets";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={FOLDER}");
    let files = fs::read_dir(FOLDER)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let mut names: Vec<String> = files.filter_map(|file| Some(file.strip_suffix(".toml")?.to_owned())).collect();
    names.sort();
    let preset = |name: &String| {
        format!(
            r#"Kind::Preset {{ name: "{name}", recipe: include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/{FOLDER}/{name}.toml")) }},"#
        )
    };
    let list = format!("&[{}]", names.iter().map(preset).collect::<String>());
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("presets.rs"), list)?)
}
