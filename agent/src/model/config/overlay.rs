//! Objects that other sources lay over the file. The same reader checks them, with the file.

use std::fmt;
use std::path::{Path, PathBuf};

pub use super::error::MAX_LISTED;
use super::{Config, ConfigError, reader, text};
use crate::model::report::Origin;

/// One `[[section]]` that is not in the file.
pub struct Overlay<'a> {
    pub origin: Origin,
    pub section: &'static str,
    /// What tells it from the others of its section.
    pub name: &'a str,
    /// An inline table.
    pub text: &'a str,
}

impl fmt::Display for Overlay<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", owner(self.origin), self.section, self.name)
    }
}

/// Whose an object is, to go before its name.
pub fn owner(origin: Origin) -> &'static str {
    match origin {
        Origin::Api => "the API's",
        Origin::Vtysh => "vtysh's",
        _ => "the file's",
    }
}

/// A file that is valid by itself, with its text.
pub struct File {
    pub path: PathBuf,
    pub text: String,
    pub config: Config,
}

impl File {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(path, &Self::read(path)?)
    }

    pub fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
        text::read(path).map_err(|mistake| error(path, vec![mistake]))
    }

    /// `path` is only its name in messages.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = text::decode(bytes).map_err(|mistake| error(path, vec![mistake]))?;
        let config = reader::read_document(&text, Config::read).map_err(|all| error(path, all))?;
        if let Some(unread) = config.unread_secrets(path) {
            return Err(unread);
        }
        if let Some(warnings) = config.warnings(path) {
            tracing::warn!("{warnings}");
        }
        let path = path.to_owned();
        Ok(Self { path, text, config })
    }

    /// The whole configuration; or each mistake, with the index of the overlay at fault.
    pub fn overlaid(&self, overlays: &[Overlay]) -> Result<Config, Vec<(Option<usize>, String)>> {
        if overlays.is_empty() {
            return Ok(self.config.clone());
        }
        let mut config =
            reader::read_overlaid(&self.text, overlays, Config::read).map_err(|all| {
                let all = all.into_iter().map(|it| match it.position {
                    Some((line, _)) => (None, format!("line {line} of the file: {}", it.message)),
                    None => (it.overlay, it.message),
                });
                Vec::from_iter(all)
            })?;
        // The reader has opened the secret files again, but only a reload may change a secret.
        config.security = self.config.security.clone();
        Ok(config)
    }
}

fn error(path: &Path, mistakes: Vec<super::error::Mistake>) -> ConfigError {
    let path = path.to_owned();
    ConfigError { path, mistakes }
}

/// Lets a test learn which keys the sections' code knows.
#[cfg(test)]
pub mod asked {
    use std::cell::RefCell;
    use std::collections::{BTreeMap, BTreeSet};

    type Keys = BTreeMap<String, BTreeSet<String>>;

    thread_local!(static ASKED: RefCell<Keys> = RefCell::default());

    pub fn note(table: &str, keys: &[&str]) {
        let keys = keys.iter().map(|key| key.to_string());
        ASKED.with_borrow_mut(|all| all.entry(table.to_owned()).or_default().extend(keys));
    }

    /// By table, such as `policy.candidate`, in reading `text`, valid or not.
    pub fn keys_for(text: &str) -> Keys {
        ASKED.take();
        let _ = super::Config::parse(text.as_bytes());
        ASKED.take()
    }
}
