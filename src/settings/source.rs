//! Where a credential comes from, and the one reader of files and variables.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    ffi::OsString,
    fmt, fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::{self, Deserialize, Deserializer};

use super::{
    mistake::{At, Mistake},
    text,
};
use crate::secret::{Fingerprint, Secret};

const MAX_FILE: u64 = 16 << 20;

pub type Environment = BTreeMap<String, OsString>;

/// A literal, `{ env = "NAME" }` or `{ file = "path" }`.
#[derive(Clone, Debug)]
pub enum Source {
    Literal(Secret),
    Env(String),
    File(PathBuf),
}

/// Reads what the settings refer to, and remembers what it read.
pub struct Sources<'a> {
    pub environment: &'a Environment,
    /// Relative paths start here.
    pub folder: PathBuf,
    pub watched: Watched,
    /// Covers every secret and file read since it was last reset.
    pub fingerprint: Fingerprint,
    pipes: BTreeMap<PathBuf, Secret>,
}

impl Source {
    /// Other tools fill in `${NAME}`. Here it would be sent to the vendor as it stands.
    pub fn check(&self) -> Result<(), String> {
        let Self::Literal(text) = self else { return Ok(()) };
        let name = text.expose().trim().rsplit(' ').next().and_then(|word| word.strip_prefix("${")?.strip_suffix('}'));
        match name.filter(|name| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')) {
            Some(name) => Err(format!("variables are not filled in inside quotes; write {{ env = \"{name}\" }}")),
            None => Ok(()),
        }
    }
}

impl<'a> Sources<'a> {
    pub fn new(environment: &'a Environment) -> Self {
        let (folder, watched, fingerprint, pipes) = Default::default();
        Self { environment, folder, watched, fingerprint, pipes }
    }

    /// Reads the credential that `key` is set to.
    pub fn secret(&mut self, key: &str, source: &Source) -> Result<Secret, Mistake> {
        source.check().at(key)?;
        let (secret, place) = match source {
            Source::Literal(secret) => (secret.clone(), "the value".to_owned()),
            Source::Env(name) => (self.variable(name).at(key)?, format!("the variable {name}")),
            Source::File(path) => (Secret::new(self.text(path).at(key)?), format!("the file {}", path.display())),
        };
        let text = secret.expose().trim_end_matches(['\r', '\n']);
        if text.is_empty() {
            return Err(format!("{place} is empty; put the credential in it")).at(key);
        }
        if text.contains(char::is_control) {
            return Err(format!("{place} holds a line break or control character; keep only the credential")).at(key);
        }
        self.fingerprint = self.fingerprint.and(text);
        Ok(Secret::new(text))
    }

    /// Where a path in the settings leads. `~/` is the home folder.
    pub fn path(&self, written: &Path) -> PathBuf {
        match (written.strip_prefix("~"), self.any_variable(&["HOME"])) {
            (Ok(rest), Some(home)) if !self.folder.join("~").exists() => Path::new(home).join(rest),
            _ => self.folder.join(written),
        }
    }

    pub fn text(&mut self, path: &Path) -> Result<String, String> {
        let path = self.path(path);
        if let Some(text) = self.pipes.get(&path) {
            return Ok(text.expose().to_owned());
        }
        let cannot_read = |reason: &dyn fmt::Display| format!("cannot read {}: {reason}", path.display());
        let content = read(&path);
        // A pipe, such as a shell's `<(…)`, can be read only once.
        let is_pipe = content.is_ok() && !path.is_file();
        if !is_pipe {
            self.watched.0.insert(path.clone(), content.as_ref().ok().map(Fingerprint::of));
        }
        let text = text::decode(&content.map_err(|error| cannot_read(&error))?).map_err(|error| cannot_read(&error))?;
        self.pipes.extend(is_pipe.then(|| (path, Secret::new(&text))));
        Ok(text)
    }

    /// The first of `names` that is set and not empty.
    pub fn any_variable(&self, names: &[&str]) -> Option<&'a str> {
        names.iter().filter_map(|name| self.environment.get(*name)?.to_str()).find(|value| !value.is_empty())
    }

    fn variable(&self, name: &str) -> Result<Secret, String> {
        let Some(value) = self.environment.get(name) else {
            // People paste the key itself here.
            let made_of = |class: fn(&char) -> bool| name.chars().all(|c| c == '_' || class(&c));
            return Err(
                if made_of(char::is_ascii_alphabetic) || made_of(|c| c.is_ascii_uppercase() || c.is_ascii_digit()) {
                    format!("the environment variable {name} is not set; export it")
                } else {
                    "no environment variable has this name; `env` takes a variable's name, not its value".to_owned()
                },
            );
        };
        value.to_str().map(Secret::new).ok_or_else(|| format!("the environment variable {name} is not UTF-8"))
    }
}

/// Files, each with a fingerprint of its content, or `None` if it could not be read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Watched(BTreeMap<PathBuf, Option<Fingerprint>>);

impl Watched {
    /// The same files as they are now. Comparing content sees through symlink swaps and kept timestamps.
    pub fn reread(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), read(path).ok().map(Fingerprint::of))).collect())
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut content)?;
    if content.len() as u64 > MAX_FILE { Err(io::Error::other("it is larger than 16 MiB")) } else { Ok(content) }
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SourceForms)
    }
}

struct SourceForms;

impl<'de> de::Visitor<'de> for SourceForms {
    type Value = Source;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a string in quotes, { env = "NAME" } or { file = "path" }"#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Source, E> {
        Ok(Source::Literal(Secret::new(text)))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Source, A::Error> {
        let one_key = || de::Error::custom("give exactly one of `env` and `file`");
        let source = match map.next_key::<String>()?.ok_or_else(one_key)?.as_str() {
            "env" => Source::Env(map.next_value()?),
            "file" => Source::File(map.next_value()?),
            other => return Err(de::Error::unknown_field(other, &["env", "file"])),
        };
        if map.next_key::<String>()?.is_some() { Err(one_key()) } else { Ok(source) }
    }
}

impl JsonSchema for Source {
    fn schema_name() -> Cow<'static, str> {
        "Credential".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        schemars::json_schema!({
            "type": ["string", "object"],
            "properties": { "env": { "type": "string" }, "file": { "type": "string" } },
            "additionalProperties": false,
            "minProperties": 1,
            "maxProperties": 1,
        })
    }
}
