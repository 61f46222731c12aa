//! What people have asked for: the file, with the API's and vtysh's objects laid over it.
//!
//! Every change goes the same way. [`Intent::plan`] has the configuration reader check the whole
//! that would result, and changes nothing; [`Intent::commit`] stores it, and gives the [`Config`]
//! for the resolver. So a change takes effect whole or not at all.

mod difference;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod layers;
mod object;
mod store;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::difference::Difference;
use self::difference::{Action, Outline, tally};
use self::layers::{Layers, label};
pub use self::object::{Key, Kind, Object};
pub use self::store::Stored;
use crate::model::config::Config;
pub use crate::model::config::overlay::File;
use crate::model::config::overlay::MAX_LISTED;
use crate::model::report::Origin;
use crate::support::store::Store;

/// The most objects of the API and vtysh together. Each change reads and stores them all.
pub const MAX_OBJECTS: usize = 100_000;

pub enum Edit {
    /// Reads the daemon's file again.
    Reload,
    /// Takes these bytes for the file. The path is its name in messages.
    Preview(PathBuf, Vec<u8>),
    Batch(Batch),
    /// Replaces all of vtysh's objects.
    Vtysh(Vec<Object>),
}

/// A change to the API's objects.
#[derive(Default)]
pub struct Batch {
    pub put: Vec<Object>,
    pub delete: Vec<Key>,
    /// Deletes whatever is not in `put`.
    pub replace_all: bool,
    pub ignore_missing: bool,
    pub if_revision: Option<u64>,
}

/// Why nothing was changed.
#[derive(Debug)]
pub struct Refusal {
    pub cause: Cause,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Invalid,
    Missing,
    Stale,
    TooMany,
    Storage,
}

impl Cause {
    fn because(self, message: impl fmt::Display) -> Refusal {
        Refusal {
            cause: self,
            message: message.to_string(),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

/// What a change does, or would do.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// It counts the batches that have changed the API's objects.
    pub revision: u64,
    pub differences: Vec<Difference>,
    /// In one line.
    pub summary: String,
}

pub struct Plan {
    file: Arc<File>,
    layers: Layers,
    config: Config,
    pub outcome: Outcome,
}

pub struct Intent {
    path: PathBuf,
    file: Arc<File>,
    layers: Layers,
    config: Config,
    revision: u64,
    store: Store<Stored>,
}

impl Intent {
    /// `path` is where a reload finds the file. An object that the file no longer allows is set
    /// aside: a daemon that did not start could not be told to delete it.
    pub fn open(path: PathBuf, file: File, vtysh: Vec<Object>) -> anyhow::Result<(Self, Config)> {
        let store = Store::new(&file.config.startup.state_dir);
        let stored: Stored = store.load()?;
        let mut layers = Layers::default();
        for (origin, objects) in [(Origin::Api, stored.objects), (Origin::Vtysh, vtysh)] {
            objects.into_iter().for_each(|it| layers.insert(origin, it));
        }
        let config = layers.salvage(&file);
        let intent = Self {
            path,
            file: Arc::new(file),
            layers,
            config: config.clone(),
            revision: stored.revision,
            store,
        };
        for (id, why) in intent.layers.aside.iter().take(MAX_LISTED) {
            tracing::warn!("{} is set aside: {why}", label(id));
        }
        Ok((intent, config))
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// In the order of their origins and keys, each with the reason if it is set aside.
    pub fn objects(&self) -> impl Iterator<Item = (Origin, &Object, Option<&String>)> {
        let all = self.layers.objects.iter();
        all.map(|(id, object)| (id.0, object.as_ref(), self.layers.aside.get(id)))
    }

    /// Says so if an object that the API has acknowledged is set aside.
    pub fn problem(&self) -> Option<String> {
        let mut aside = (self.layers.aside.iter()).filter(|(id, _)| id.0 == Origin::Api);
        let (id, why) = aside.next()?;
        let others = match aside.count() {
            0 => String::new(),
            more => format!(" (`srv6d show objects` lists {more} more)"),
        };
        Some(format!("{} is set aside: {why}{others}", label(id)))
    }

    pub fn plan(&self, edit: Edit) -> Result<Plan, Refusal> {
        let (mut file, mut layers) = (self.file.clone(), self.layers.clone());
        let is_batch = matches!(edit, Edit::Batch(_));
        let is_preview = matches!(edit, Edit::Preview(..));
        match edit {
            Edit::Reload => {
                let bytes = File::read(&self.path).map_err(|why| Cause::Invalid.because(why))?;
                file = self.successor(&self.path, &bytes)?;
            }
            Edit::Preview(path, bytes) => file = self.successor(&path, &bytes)?,
            Edit::Batch(batch) => self.apply(batch, &mut layers)?,
            Edit::Vtysh(objects) => replace_vtysh(objects, &mut layers)?,
        }
        if layers.objects.len() > MAX_OBJECTS.max(self.layers.objects.len()) {
            let count = layers.objects.len();
            let why = format!("that would make {count} objects, and the limit is {MAX_OBJECTS}");
            return Err(Cause::TooMany.because(why));
        }
        let mut config =
            (layers.compose(&file)).map_err(|faults| Cause::Invalid.because(faults))?;
        config.share_with(&self.config);

        let mut differences =
            only_in(&self.layers, &layers).compare(&only_in(&layers, &self.layers));
        let revision = self.revision + u64::from(is_batch && !differences.is_empty());
        let is_same_file = Arc::ptr_eq(&file, &self.file);
        if !is_same_file {
            differences = difference::between_files(&self.file, &file);
        }
        differences.extend(revived(&self.layers, &layers));
        let summary = if is_same_file {
            format!("revision {revision}: {}", tally(&differences))
        } else {
            let (path, contents) = (file.path.display(), file.config.contents());
            match (is_preview, file.config == self.file.config) {
                (false, true) => format!("{path} has not changed"),
                (false, false) => format!("reloaded {path}: {contents}"),
                (true, true) => format!("{path}: valid, and a reload would change nothing"),
                (true, false) => format!("{path}: valid, and a reload would leave {contents}"),
            }
        };
        let outcome = Outcome {
            revision,
            differences,
            summary,
        };
        Ok(Plan {
            file,
            layers,
            config,
            outcome,
        })
    }

    /// `plan` must be the last that was made.
    pub fn commit(&mut self, plan: Plan) -> Result<(Config, Outcome), Refusal> {
        let revision = plan.outcome.revision;
        if revision != self.revision {
            let contents = store::contents(revision, plan.layers.of(Origin::Api));
            let saved = self.store.save(&contents);
            saved.map_err(|why| Cause::Storage.because(format!("{why}; nothing was changed")))?;
        }
        (self.file, self.layers, self.revision) = (plan.file, plan.layers, revision);
        self.config = plan.config.clone();
        Ok((plan.config, plan.outcome))
    }

    fn successor(&self, path: &Path, bytes: &[u8]) -> Result<Arc<File>, Refusal> {
        let name = path.display();
        // What a failed copy or an editor in mid-save leaves would remove every route.
        if crate::model::config::text::decode(bytes).is_ok_and(|text| text.trim().is_empty()) {
            return Err(Cause::Invalid.because(format!("{name}: the file is empty")));
        }
        let file = File::parse(path, bytes).map_err(|why| Cause::Invalid.because(why))?;
        let keys = self.file.config.restart_keys(&file.config).join(", ");
        if !keys.is_empty() {
            let why = format!("{name}: a change to {keys} needs a restart of srv6d");
            return Err(Cause::Invalid.because(why));
        }
        Ok(Arc::new(file))
    }

    fn apply(&self, batch: Batch, layers: &mut Layers) -> Result<(), Refusal> {
        let revision = self.revision;
        if let Some(expected) = batch.if_revision.filter(|it| *it != revision) {
            let why = format!("the revision is {revision}, not {expected}; list the objects again");
            return Err(Cause::Stale.because(why));
        }
        let put = distinct(batch.put.iter().map(|object| &object.key))?;
        distinct(put.iter().copied().chain(&batch.delete))?;
        for key in batch.delete {
            let id = (Origin::Api, key);
            if !layers.remove(&id) && !batch.ignore_missing {
                let why = format!("the API has no {}, and deletes only what it has put", id.1);
                return Err(Cause::Missing.because(why));
            }
        }
        if batch.replace_all {
            keep_only(Origin::Api, &put, layers);
        }
        (batch.put.into_iter()).for_each(|object| layers.insert(Origin::Api, object));
        Ok(())
    }
}

/// An object that is aside, and has not changed, stays so: it must not stop unrelated typing.
fn replace_vtysh(objects: Vec<Object>, layers: &mut Layers) -> Result<(), Refusal> {
    let keys = distinct(objects.iter().map(|object| &object.key))?;
    keep_only(Origin::Vtysh, &keys, layers);
    for object in objects {
        let old = layers.objects.get(&(Origin::Vtysh, object.key.clone()));
        if old.is_none_or(|old| **old != object) {
            layers.insert(Origin::Vtysh, object);
        }
    }
    Ok(())
}

fn keep_only(origin: Origin, keys: &BTreeSet<&Key>, layers: &mut Layers) {
    let stays = |id: &layers::Id| id.0 != origin || keys.contains(&id.1);
    layers.objects.retain(|id, _| stays(id));
    layers.aside.retain(|id, _| stays(id));
}

fn distinct<'a>(keys: impl Iterator<Item = &'a Key>) -> Result<BTreeSet<&'a Key>, Refusal> {
    let mut seen = BTreeSet::new();
    for key in keys {
        if !seen.insert(key) {
            return Err(Cause::Invalid.because(format!("{key} is named twice")));
        }
    }
    Ok(seen)
}

/// The objects that were set aside, and take effect again without having been put anew.
fn revived(old: &Layers, new: &Layers) -> impl Iterator<Item = Difference> {
    let is_kept = |id: &&layers::Id| new.objects.get(id) == old.objects.get(id);
    let back = old.aside.keys().filter(is_kept);
    back.filter(|id| !new.aside.contains_key(id))
        .map(|id| Difference {
            action: Action::Add,
            object: label(id),
            details: vec!["it is no longer set aside".to_owned()],
        })
}

/// The objects of `layers` that `other` lacks, or has in another form.
fn only_in(layers: &Layers, other: &Layers) -> Outline {
    let differing = (layers.objects.iter()).filter(|(id, it)| other.objects.get(id) != Some(it));
    Outline::of_objects(differing.map(|(_, object)| object.as_ref()))
}
