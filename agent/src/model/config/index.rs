//! Who does what with each resource, and the rules between objects.
//!
//! Every rule is about one resource. So a change to a valid configuration can break one only at a
//! resource of the objects that have come or gone.

use std::ops::Bound::{Excluded, Included, Unbounded};

use imbl::OrdMap;

use super::error::Position;
use super::resource::{Detail, Resource, Role, Usage};
use super::statement::{ObjectId, Suggestions};

#[derive(Clone, Default)]
pub struct Index(OrdMap<(Role, Resource, ObjectId), Site>);

#[derive(Clone, Copy)]
struct Site {
    /// Set for the file's objects.
    position: Option<Position>,
    detail: Detail,
}

/// One object's part in a resource.
#[derive(Clone, Copy)]
pub struct Party<'a> {
    pub id: &'a ObjectId,
    role: Role,
    site: Site,
}

impl Party<'_> {
    pub fn position(&self) -> Option<Position> {
        self.site.position
    }
}

pub enum Violation<'a> {
    Duplicate { first: Party<'a>, later: Party<'a> },
    Excluded { by: Party<'a>, user: Party<'a> },
    Dangling(Party<'a>),
}

impl<'a> Violation<'a> {
    pub fn culprit(&self) -> Party<'a> {
        match *self {
            // The file is valid by itself, whichever comes first.
            Self::Duplicate { first, later } => match (first.position(), later.position()) {
                (None, Some(_)) => first,
                _ => later,
            },
            Self::Excluded { user, .. } | Self::Dangling(user) => user,
        }
    }
}

impl Index {
    pub fn insert(&mut self, id: &ObjectId, usage: &Usage, position: Option<Position>) {
        let (key, detail) = (
            (usage.role, usage.resource.clone(), id.clone()),
            usage.detail,
        );
        self.0.insert(key, Site { position, detail });
    }

    pub fn remove(&mut self, id: &ObjectId, usage: &Usage) {
        self.0
            .remove(&(usage.role, usage.resource.clone(), id.clone()));
    }

    /// In order, all of them or those `after` one.
    fn parties<'a>(
        &'a self,
        role: Role,
        resource: &'a Resource,
        after: Option<&ObjectId>,
    ) -> impl Iterator<Item = Party<'a>> + use<'a> {
        #[cfg(test)]
        visits::note();
        let key = |id: &ObjectId| (role, resource.clone(), id.clone());
        let start = after.map_or_else(|| Included(key(&ObjectId::FIRST)), |id| Excluded(key(id)));
        let entries = self.0.range((start, Unbounded));
        let own = entries.take_while(move |(key, _)| key.0 == role && key.1 == *resource);
        own.map(move |((_, _, id), &site)| {
            #[cfg(test)]
            visits::note();
            Party { id, role, site }
        })
    }

    /// It costs in proportion to the violations that are taken, however many use the resource.
    /// With `may_dangle`, an object may need what nobody owns.
    pub fn violations<'a>(
        &'a self,
        resource: &'a Resource,
        may_dangle: bool,
    ) -> impl Iterator<Item = Violation<'a>> {
        let parties = move |role| self.parties(role, resource, None);
        let owner = parties(Role::Owns).next();
        let duplicates = owner.into_iter().flat_map(move |owner| {
            // The first of those that share it stands for them all.
            let sharer = parties(Role::Shares).next();
            let first = sharer.filter(|it| it.id < owner.id).unwrap_or(owner);
            let all = parties(Role::Owns).chain(sharer);
            let later = all.filter(move |it| it.id != first.id);
            later.map(move |later| Violation::Duplicate { first, later })
        });
        let needy = (owner.is_none() && !may_dangle).then(|| parties(Role::Needs));
        let excluded = parties(Role::Excludes).take(1).flat_map(move |by| {
            let users = self.parties(Role::Uses, resource, Some(by.id));
            users.map(move |user| Violation::Excluded { by, user })
        });
        let dangling = needy.into_iter().flatten().map(Violation::Dangling);
        duplicates.chain(dangling).chain(excluded)
    }

    /// What is wrong with the violation's culprit.
    pub fn explain(
        &self,
        resource: &Resource,
        violation: &Violation,
        suggestions: &Suggestions,
    ) -> String {
        match violation {
            Violation::Duplicate { first, later } => {
                let what = resource.name(later.id.kind, later.role, later.site.detail);
                match (first.position(), later.position()) {
                    (Some((line, _)), Some(_)) => format!("{what} is already on line {line}"),
                    (Some((line, _)), None) | (None, Some((line, _))) => {
                        format!("{what} is also on line {line} of the file")
                    }
                    (None, None) => format!("{what} is already stated by {}", first.id),
                }
            }
            Violation::Excluded { by, user } => {
                resource.exclusion(by.site.detail, user.site.detail)
            }
            Violation::Dangling(user) => {
                let Resource::PolicyName(name) = resource else {
                    let what = resource.name(user.id.kind, user.role, user.site.detail);
                    return format!("there is no {what}");
                };
                let meant = suggestions.nearest(name, || self.policy_names());
                let hint = meant.map(|meant| format!("; did you mean {meant:?}?"));
                let hint = hint.unwrap_or_default();
                format!("there is no [[policy]] named {name:?}{hint}")
            }
        }
    }

    /// In the order of the policies.
    fn policy_names(&self) -> impl Iterator<Item = &str> {
        let start = (Role::Owns, Resource::PolicyName("".into()), ObjectId::FIRST);
        let names = self.0.range(start..).map_while(|(key, _)| match key {
            (Role::Owns, Resource::PolicyName(name), id) => Some((id, name.as_ref())),
            _ => None,
        });
        let mut names = Vec::from_iter(names);
        names.sort();
        names.into_iter().map(|(_, name)| name)
    }
}

/// Lets a test count how much of the index has been looked at.
#[cfg(test)]
pub mod visits {
    use std::cell::Cell;

    thread_local!(static COUNT: Cell<usize> = const { Cell::new(0) });

    pub(super) fn note() {
        COUNT.set(COUNT.get() + 1);
    }

    pub fn during(work: impl FnOnce()) -> usize {
        COUNT.set(0);
        work();
        COUNT.get()
    }
}
