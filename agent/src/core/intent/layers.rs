//! The objects of the API and of vtysh, and the configuration that they make with a file.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Key, Object};
use crate::model::config::Config;
use crate::model::config::overlay::{File, MAX_LISTED, Overlay, owner};
use crate::model::report::Origin;

pub type Id = (Origin, Key);

#[derive(Clone, Default)]
pub struct Layers {
    pub objects: BTreeMap<Id, Arc<Object>>,
    /// The objects that are kept but have no effect, each with the reason: the file was changed
    /// under them while the daemon was stopped.
    pub aside: BTreeMap<Id, String>,
}

/// Each mistake, with the object at fault.
pub struct Faults(Vec<(Option<Id>, String)>);

impl std::fmt::Display for Faults {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut lines = Vec::from_iter(self.0.iter().take(MAX_LISTED).map(|(id, why)| match id {
            Some(id) => format!("{}: {why}", label(id)),
            None => why.clone(),
        }));
        lines.dedup();
        if self.0.len() > MAX_LISTED {
            lines.push(format!("and {} more", self.0.len() - MAX_LISTED));
        }
        f.write_str(&lines.join("\n"))
    }
}

pub fn label((origin, key): &Id) -> String {
    format!("{} {key}", owner(*origin))
}

impl Layers {
    pub fn insert(&mut self, origin: Origin, object: Object) {
        let id = (origin, object.key.clone());
        self.aside.remove(&id);
        self.objects.insert(id, Arc::new(object));
    }

    pub fn remove(&mut self, id: &Id) -> bool {
        self.aside.remove(id);
        self.objects.remove(id).is_some()
    }

    pub fn of(&self, origin: Origin) -> impl Iterator<Item = &Arc<Object>> {
        let own = self.objects.iter().filter(move |(id, _)| id.0 == origin);
        own.map(|(_, object)| object)
    }

    /// Every object must be valid, but for those aside. Any of these that now is takes effect.
    pub fn compose(&mut self, file: &File) -> Result<Config, Faults> {
        let config = self.read(file)?;
        if self.aside.is_empty() {
            return Ok(config);
        }
        let mut retried = self.clone();
        let fuller = retried.salvage(file);
        if retried.aside.keys().all(|id| self.aside.contains_key(id)) {
            *self = retried;
            return Ok(fuller);
        }
        Ok(config)
    }

    /// Sets aside each object that is not valid.
    pub fn salvage(&mut self, file: &File) -> Config {
        self.aside.clear();
        loop {
            let Faults(faults) = match self.read(file) {
                Ok(config) => return config,
                Err(faults) => faults,
            };
            // Each round sets at least one more aside, and the file is valid by itself.
            let (named, in_file): (Vec<_>, Vec<_>) =
                faults.into_iter().partition(|it| it.0.is_some());
            let blamed = match in_file.into_iter().next() {
                Some((_, why)) if named.is_empty() => vec![(self.first_to_spoil(file), why)],
                _ => named,
            };
            for (id, why) in blamed {
                let Some(id) = id else {
                    return file.config.clone();
                };
                self.aside.entry(id).or_insert(why);
            }
        }
    }

    /// The object with which a line of the file becomes a mistake, found by bisection.
    fn first_to_spoil(&self, file: &File) -> Option<Id> {
        let active = self
            .objects
            .iter()
            .filter(|(id, _)| !self.aside.contains_key(id));
        let active = Vec::from_iter(active);
        let is_harmless = |last: &usize| {
            let objects = active[..=*last]
                .iter()
                .map(|&(id, it)| (id.clone(), it.clone()));
            let part = Self {
                objects: objects.collect(),
                ..Self::default()
            };
            (part.read(file).err()).is_none_or(|faults| faults.0.iter().all(|it| it.0.is_some()))
        };
        let first = Vec::from_iter(0..active.len()).partition_point(is_harmless);
        active.get(first).or(active.last()).map(|it| it.0.clone())
    }

    fn read(&self, file: &File) -> Result<Config, Faults> {
        let (mut overlays, mut ids, mut faults) = (Vec::new(), Vec::new(), Vec::new());
        for (id, object) in &self.objects {
            if self.aside.contains_key(id) {
                continue;
            }
            // The reader would take the two for paths of one route.
            if (object.route.as_ref()).is_some_and(|key| file.config.routes.contains_key(key)) {
                faults.push((Some(id.clone()), "the file has this route too".to_owned()));
                continue;
            }
            for text in &object.tables {
                ids.push(id);
                overlays.push(Overlay {
                    origin: id.0,
                    section: id.1.kind.section(),
                    name: &id.1.name,
                    text,
                });
            }
        }
        match file.overlaid(&overlays) {
            Ok(config) if faults.is_empty() => return Ok(config),
            Ok(_) => {}
            Err(mistakes) => {
                let blame = |(index, why): (Option<usize>, _)| (index.map(|i| ids[i].clone()), why);
                faults.extend(mistakes.into_iter().map(blame));
            }
        }
        Err(Faults(faults))
    }
}
