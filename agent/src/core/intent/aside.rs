//! The objects that are kept but have no effect: the file was changed under them while the daemon
//! was stopped.

use imbl::OrdSet;

use super::layers::Id;
use crate::model::config::{Resource, SharedMap};
use crate::model::report::Origin;

#[derive(Clone, Default)]
pub struct SetAside {
    obstacles: SharedMap<Id, Obstacle>,
    /// So that a change tries only those objects again that it may have mended. `None` is never
    /// stored: it is where a search for a resource starts.
    by_resource: OrdSet<(Resource, Option<Id>)>,
    of_api: usize,
}

#[derive(PartialEq, Eq)]
struct Obstacle {
    reason: String,
    /// Without one, only a reload can remove the obstacle.
    resource: Option<Resource>,
}

impl SetAside {
    /// The object must not be aside already.
    pub fn insert(&mut self, id: Id, reason: String, resource: Option<Resource>) {
        self.of_api += usize::from(id.0 == Origin::Api);
        if let Some(resource) = resource.clone() {
            self.by_resource.insert((resource, Some(id.clone())));
        }
        self.obstacles.insert(id, Obstacle { reason, resource });
    }

    /// Returns whether it was aside.
    pub fn remove(&mut self, id: &Id) -> bool {
        let Some(obstacle) = self.obstacles.remove(id) else {
            return false;
        };
        self.of_api -= usize::from(id.0 == Origin::Api);
        if let Some(resource) = obstacle.resource.clone() {
            self.by_resource.remove(&(resource, Some(id.clone())));
        }
        true
    }

    pub fn reason(&self, id: &Id) -> Option<&String> {
        self.obstacles.get(id).map(|it| &it.reason)
    }

    /// The API's come first.
    pub fn iter(&self) -> impl Iterator<Item = (&Id, &String)> {
        self.obstacles.iter().map(|(id, it)| (id, &it.reason))
    }

    pub fn count_of_api(&self) -> usize {
        self.of_api
    }

    pub fn waiting_for<'a>(&'a self, resource: &'a Resource) -> impl Iterator<Item = &'a Id> {
        let onwards = self.by_resource.range((resource.clone(), None)..);
        onwards.map_while(move |(its, id)| id.as_ref().filter(|_| its == resource))
    }

    /// Those that were aside in `old`, and are not now.
    pub fn gone_since<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = &'a Id> {
        let changes = self.obstacles.changes_since(&old.obstacles);
        changes.filter(|it| it.new.is_none()).map(|it| it.key)
    }
}
