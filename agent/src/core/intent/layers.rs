//! The objects of the API and of vtysh, and the configuration that they make with a file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use super::aside::SetAside;
use super::{File, Key, Object};
use crate::model::config::{
    Config, Fault, Kind, MAX_LISTED, Mistake, ObjectId, Rank, Reading, SharedMap, Statement,
    Suggestions, Validator,
};
use crate::model::report::Origin;

pub type Id = (Origin, Key);

/// Objects to put, and with `None` to delete.
pub type Changes = BTreeMap<Id, Option<Object>>;

/// A clone is cheap.
#[derive(Clone)]
pub struct Layers {
    pub file: Arc<File>,
    pub objects: SharedMap<Id, Object>,
    pub aside: SetAside,
    /// It has the file's objects, and all of `objects` that are not aside.
    validator: Validator,
}

/// Each mistake, with the object at fault.
#[derive(Debug, PartialEq, Eq)]
pub struct Faults(Vec<Fault>);

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = Vec::from_iter(self.0.iter().take(MAX_LISTED).map(Fault::to_string));
        lines.dedup();
        if self.0.len() > MAX_LISTED {
            lines.push(format!("and {} more", self.0.len() - MAX_LISTED));
        }
        f.write_str(&lines.join("\n"))
    }
}

/// It is also how messages name the object.
pub fn object_id((origin, key): &Id) -> ObjectId {
    ObjectId {
        kind: key.kind,
        rank: Rank::Named(*origin, key.name.clone()),
    }
}

impl Layers {
    /// Sets aside each object that is not valid beside the file and the objects before it.
    pub fn salvage(file: Arc<File>, objects: impl IntoIterator<Item = (Origin, Object)>) -> Self {
        let objects = (objects.into_iter()).map(|(origin, it)| ((origin, it.key.clone()), it));
        let mut layers = Self {
            validator: file.validator.clone(),
            file,
            objects: objects.collect(),
            aside: SetAside::default(),
        };
        layers.admit(Vec::from_iter(layers.objects.keys().cloned()));
        layers
    }

    pub fn config(&self) -> &Config {
        self.validator.config()
    }

    pub fn of(&self, origin: Origin) -> impl Iterator<Item = &Object> {
        let (kind, name) = (Kind::ALL[0], "".into());
        let onwards = self.objects.range((origin, Key { kind, name })..);
        onwards.map_while(move |(id, object)| (id.0 == origin).then_some(object))
    }

    /// What is put must be valid, and leave the others so. Any object aside that it makes valid
    /// takes effect.
    pub fn with_changes(&self, changes: Changes) -> Result<Self, Faults> {
        let (mut new, mut revision) = (self.clone(), self.validator.revise());
        let suggestions = Suggestions::default();
        for (id, object) in changes {
            let was_aside = new.aside.remove(&id);
            if !was_aside && self.objects.get(&id) == object.as_ref() {
                continue;
            }
            revision.remove(&object_id(&id));
            match object {
                Some(object) => {
                    revision.add(object_id(&id), self.read(&id, &object, &suggestions));
                    new.objects.insert(id, object);
                }
                None => drop(new.objects.remove(&id)),
            }
        }
        let touched;
        (new.validator, touched) = revision.finish().map_err(Faults)?;
        let waiting = touched.iter().flat_map(|it| new.aside.waiting_for(it));
        new.admit(waiting.cloned().collect());
        Ok(new)
    }

    /// Any object may depend on the file's settings, so this alone reads them all again.
    pub fn with_file(&self, file: Arc<File>) -> Result<Self, Faults> {
        let mut new = Self {
            validator: file.validator.clone(),
            file,
            ..self.clone()
        };
        let (mut revision, suggestions) = (new.validator.revise(), Suggestions::default());
        for (id, object) in &self.objects {
            if self.aside.reason(id).is_none() {
                revision.add(object_id(id), new.read(id, object, &suggestions));
            }
        }
        (new.validator, _) = revision.finish().map_err(Faults)?;
        new.admit(self.aside.iter().map(|(id, _)| id.clone()).collect());
        new.validator.share_with(&self.validator);
        Ok(new)
    }

    /// Gives effect to each of these objects that is valid, and sets the others aside.
    fn admit(&mut self, ids: Vec<Id>) {
        let ordered = |id: Id| (object_id(&id), id);
        let mut queue = BTreeSet::from_iter(ids.into_iter().map(ordered));
        let suggestions = Suggestions::default();
        while let Some((object_id, id)) = queue.pop_first() {
            let Some(object) = self.objects.get(&id) else {
                continue;
            };
            let reading = self.read(&id, object, &suggestions);
            self.aside.remove(&id);
            match self.validator.admit(&object_id, reading, &suggestions) {
                // Nothing but a policy mends another object by coming.
                Ok(resources) if object_id.kind == Kind::Policy => {
                    let waiting = resources.iter().flat_map(|it| self.aside.waiting_for(it));
                    queue.extend(waiting.cloned().map(ordered));
                }
                Ok(_) => {}
                Err(fault) if fault.object == object_id => {
                    (self.aside).insert(id, fault.mistake.message, fault.resource);
                }
                Err(fault) => self.aside.insert(id, fault.to_string(), fault.resource),
            }
        }
    }

    fn read(&self, id: &Id, object: &Object, suggestions: &Suggestions) -> Reading {
        if let Some(policy) = &object.policy {
            return Statement::Policy(policy.clone()).into();
        }
        if (object.route()).is_some_and(|key| self.file.config.routes.contains_key(&key)) {
            return Mistake::new("the file has this route too").into();
        }
        (self.validator).read(&object_id(id), &object.fields, suggestions)
    }
}
