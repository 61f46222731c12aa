//! What people have asked for: the file, with the API's and vtysh's objects laid over it.
//!
//! Every change goes the same way. [`Intent::plan`] has the validator check what it touches, and
//! changes nothing; [`Intent::commit`] stores it, and gives the [`Config`] for the resolver. So a
//! change takes effect whole or not at all.

mod aside;
mod difference;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod layers;
mod object;
mod store;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::difference::Difference;
use self::difference::{Action, Outline, tally};
use self::layers::{Changes, Layers, object_id};
pub use self::object::{Key, Object};
pub use self::store::Stored;
use crate::model::config::{Config, MAX_LISTED};
pub use crate::model::config::{File, Kind};
use crate::model::report::Origin;
use crate::support::store::Journal;

/// The most objects of the API and vtysh together. A start and a reload read them all.
pub const MAX_OBJECTS: usize = 100_000;

pub enum Edit {
    /// Reads the daemon's file again.
    Reload,
    /// Takes these bytes for the file. The path is its name in messages.
    Preview(PathBuf, Vec<u8>),
    Batch(Batch),
    /// A change to vtysh's objects.
    Vtysh {
        put: Vec<Object>,
        delete: Vec<Key>,
    },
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
    layers: Layers,
    pub outcome: Outcome,
}

pub struct Intent {
    path: PathBuf,
    layers: Layers,
    revision: u64,
    journal: Journal<Stored>,
}

impl Intent {
    /// `path` is where a reload finds the file. An object that the file no longer allows is set
    /// aside: a daemon that did not start could not be told to delete it. Nothing is written.
    pub fn open(path: PathBuf, file: File, vtysh: Vec<Object>) -> anyhow::Result<(Self, Config)> {
        let (journal, stored) = Journal::<Stored>::open(&file.config.startup.state_dir)?;
        let of_api = stored.objects.into_values().map(|it| (Origin::Api, it));
        let objects = of_api.chain(vtysh.into_iter().map(|it| (Origin::Vtysh, it)));
        let intent = Self {
            path,
            layers: Layers::salvage(Arc::new(file), objects),
            revision: stored.revision,
            journal,
        };
        for (id, why) in intent.layers.aside.iter().take(MAX_LISTED) {
            tracing::warn!("{} is set aside: {why}", object_id(id));
        }
        let config = intent.config().clone();
        Ok((intent, config))
    }

    /// Leaves all of the API's objects in `api.json`.
    pub fn fold_journal(&mut self) {
        (self.journal).fold(|| store::contents(self.revision, self.layers.of(Origin::Api)));
    }

    pub fn file(&self) -> &File {
        &self.layers.file
    }

    pub fn config(&self) -> &Config {
        self.layers.config()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// In the order of their origins and keys, each with the reason if it is set aside.
    pub fn objects(
        &self,
        after: Option<(Origin, Key)>,
    ) -> impl Iterator<Item = (Origin, &Object, Option<&String>)> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let all = self.layers.objects.range((start, Bound::Unbounded));
        all.map(|(id, object)| (id.0, object, self.layers.aside.reason(id)))
    }

    /// Says so if an object that the API has acknowledged is set aside.
    pub fn problem(&self) -> Option<String> {
        let others = match self.layers.aside.count_of_api().checked_sub(1)? {
            0 => String::new(),
            more => format!(" (`srv6d show objects` lists {more} more)"),
        };
        let (id, why) = self.layers.aside.iter().next()?;
        Some(format!("{} is set aside: {why}{others}", object_id(id)))
    }

    pub fn plan(&self, edit: Edit) -> Result<Plan, Refusal> {
        match edit {
            Edit::Reload => {
                let bytes = File::read(&self.path).map_err(|why| Cause::Invalid.because(why))?;
                self.plan_file(self.successor(&self.path, &bytes)?, false)
            }
            Edit::Preview(path, bytes) => self.plan_file(self.successor(&path, &bytes)?, true),
            Edit::Batch(batch) => self.plan_objects(self.changes_of(batch)?, Origin::Api),
            Edit::Vtysh { put, delete } => {
                self.plan_objects(changes(Origin::Vtysh, put, delete)?, Origin::Vtysh)
            }
        }
    }

    /// `plan` must be the last that was made.
    pub fn commit(&mut self, plan: Plan) -> Result<(Config, Outcome), Refusal> {
        let Plan { layers, outcome } = plan;
        let revision = outcome.revision;
        if revision != self.revision {
            let changed = layers.objects.changes_since(&self.layers.objects);
            let change = store::change(revision, changed.map(|it| (&it.key.1, it.new)));
            let contents = || store::contents(revision, layers.of(Origin::Api));
            let saved = self.journal.save(&change, contents);
            saved.map_err(|why| Cause::Storage.because(format!("{why}; nothing was changed")))?;
        }
        (self.layers, self.revision) = (layers, revision);
        Ok((self.config().clone(), outcome))
    }

    fn plan_objects(&self, changes: Changes, origin: Origin) -> Result<Plan, Refusal> {
        let old = &self.layers.objects;
        let replaced = changes.keys().filter(|id| old.contains_key(id)).count();
        let count = old.len() - replaced + changes.values().flatten().count();
        if count > MAX_OBJECTS.max(old.len()) {
            let why = format!("that would make {count} objects, and the limit is {MAX_OBJECTS}");
            return Err(Cause::TooMany.because(why));
        }
        let layers =
            (self.layers.with_changes(changes)).map_err(|it| Cause::Invalid.because(it))?;

        let changed = Vec::from_iter(layers.objects.changes_since(old));
        let before = Outline::of_objects(changed.iter().filter_map(|it| it.old));
        let after = Outline::of_objects(changed.iter().filter_map(|it| it.new));
        let revision = self.revision + u64::from(origin == Origin::Api && !changed.is_empty());
        let mut differences = before.compare(&after);
        differences.extend(revived(&self.layers, &layers));
        let outcome = Outcome {
            revision,
            summary: format!("revision {revision}: {}", tally(&differences)),
            differences,
        };
        Ok(Plan { layers, outcome })
    }

    fn plan_file(&self, file: Arc<File>, is_preview: bool) -> Result<Plan, Refusal> {
        let layers = (self.layers.with_file(file)).map_err(|it| Cause::Invalid.because(it))?;
        let (old, new) = (self.file(), &layers.file);
        let mut differences = difference::between_files(old, new);
        differences.extend(revived(&self.layers, &layers));
        let (path, contents) = (new.path.display(), new.config.contents());
        let summary = match (is_preview, new.config == old.config) {
            (false, true) => format!("{path} has not changed"),
            (false, false) => format!("reloaded {path}: {contents}"),
            (true, true) => format!("{path}: valid, and a reload would change nothing"),
            (true, false) => format!("{path}: valid, and a reload would leave {contents}"),
        };
        let outcome = Outcome {
            revision: self.revision,
            differences,
            summary,
        };
        Ok(Plan { layers, outcome })
    }

    fn successor(&self, path: &Path, bytes: &[u8]) -> Result<Arc<File>, Refusal> {
        let name = path.display();
        // What a failed copy or an editor in mid-save leaves would remove every route.
        if crate::model::config::text::decode(bytes).is_ok_and(|text| text.trim().is_empty()) {
            return Err(Cause::Invalid.because(format!("{name}: the file is empty")));
        }
        let file = File::parse(path, bytes).map_err(|why| Cause::Invalid.because(why))?;
        let keys = self.file().config.restart_keys(&file.config).join(", ");
        if !keys.is_empty() {
            let why = format!("{name}: a change to {keys} needs a restart of srv6d");
            return Err(Cause::Invalid.because(why));
        }
        Ok(Arc::new(file))
    }

    fn changes_of(&self, batch: Batch) -> Result<Changes, Refusal> {
        let revision = self.revision;
        if let Some(expected) = batch.if_revision.filter(|it| *it != revision) {
            let why = format!("the revision is {revision}, not {expected}; list the objects again");
            return Err(Cause::Stale.because(why));
        }
        let is_missing =
            |key: &&Key| !(self.layers.objects).contains_key(&(Origin::Api, (*key).clone()));
        let missing = batch.delete.iter().find(is_missing).cloned();
        let mut changes = changes(Origin::Api, batch.put, batch.delete)?;
        if let Some(key) = missing.filter(|_| !batch.ignore_missing) {
            let why = format!("the API has no {key}, and deletes only what it has put");
            return Err(Cause::Missing.because(why));
        }
        if batch.replace_all {
            for object in self.layers.of(Origin::Api) {
                changes
                    .entry((Origin::Api, object.key.clone()))
                    .or_default();
            }
        }
        Ok(changes)
    }
}

fn changes(origin: Origin, put: Vec<Object>, delete: Vec<Key>) -> Result<Changes, Refusal> {
    let put = put.into_iter().map(|it| (it.key.clone(), Some(it)));
    let mut changes = Changes::new();
    for (key, object) in put.chain(delete.into_iter().map(|key| (key, None))) {
        if changes.insert((origin, key.clone()), object).is_some() {
            return Err(Cause::Invalid.because(format!("{key} is named twice")));
        }
    }
    Ok(changes)
}

/// The objects that were set aside, and take effect again as they are.
fn revived<'a>(old: &'a Layers, new: &'a Layers) -> impl Iterator<Item = Difference> {
    let back = new.aside.gone_since(&old.aside);
    back.filter(|id| new.objects.get(id) == old.objects.get(id))
        .map(|id| Difference {
            action: Action::Add,
            object: object_id(id).to_string(),
            details: vec!["it is no longer set aside".to_owned()],
        })
}
