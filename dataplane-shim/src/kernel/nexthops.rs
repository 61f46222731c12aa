//! Keeps srv6d's next-hop objects in one namespace equal to the wanted ones.
//!
//! Each of the model's groups is a group object, even with one member, since the kernel replaces a
//! group only by a group. So a change of paths is one request, whatever the number of routes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use crate::GroupId;
use crate::netlink::nexthop::{self, Object};
use crate::netlink::route::Nexthop;
use crate::netlink::{Connection, Refusal};
use crate::throttle::Throttle;

/// Above all that zebra allocates. It also shares no next hop with such an id among its own routes,
/// which would go when srv6d removes it.
const FIRST_ID: u32 = 0x8600_0000;

#[derive(Debug)]
pub(super) struct Nexthops {
    groups: HashMap<GroupId, (u32, Arc<[Nexthop]>)>,
    /// Each member's id, and the number of groups that have it.
    members: HashMap<Nexthop, (u32, usize)>,
    wanted: BTreeMap<u32, Object>,
    /// All that the kernel has; `None` for someone else's.
    kernel: BTreeMap<u32, Option<Object>>,
    /// Until the sweep: the objects of an earlier run that have not been asked for again.
    leftovers: HashMap<Object, Vec<u32>>,
    changed: BTreeSet<u32>,
    refused: BTreeMap<u32, Refusal>,
    next_id: u32,
    audit: Throttle,
}

fn unweighted(hop: &Nexthop) -> Nexthop {
    Nexthop {
        weight: 1,
        ..hop.clone()
    }
}

impl Nexthops {
    /// Reads what an earlier run has left. Equal objects keep their ids, and so their routes.
    pub fn adopt(connection: &mut Connection) -> Result<Self, Refusal> {
        let kernel = nexthop::dump(connection)?;
        let mut leftovers = HashMap::<_, Vec<_>>::new();
        for (id, object) in kernel.iter().rev() {
            if let Some(object) = object {
                leftovers.entry(object.clone()).or_default().push(*id);
            }
        }
        Ok(Self {
            groups: HashMap::new(),
            members: HashMap::new(),
            wanted: BTreeMap::new(),
            kernel,
            leftovers,
            changed: BTreeSet::new(),
            refused: BTreeMap::new(),
            next_id: FIRST_ID,
            audit: Throttle::idle(),
        })
    }

    /// The id for routes to name. It stays the same for as long as the group is set.
    pub fn id(&self, group: GroupId) -> Option<u32> {
        self.groups.get(&group).map(|(id, _)| *id)
    }

    /// The next hops must differ in more than their weights.
    pub fn set(&mut self, group: GroupId, hops: Option<Arc<[Nexthop]>>) {
        let (old_id, old_legs) = self.groups.remove(&group).unzip();
        match hops {
            Some(hops) => {
                let members = hops.iter().map(|hop| (self.acquire(hop), hop.weight));
                let object = Object::Group(members.collect());
                let id = old_id.unwrap_or_else(|| self.allocate(&object));
                self.want(id, Some(object));
                self.groups.insert(group, (id, hops));
            }
            None => old_id.into_iter().for_each(|id| self.want(id, None)),
        }
        for hop in old_legs.iter().flat_map(|hops| hops.iter()) {
            self.release(hop);
        }
    }

    fn acquire(&mut self, hop: &Nexthop) -> u32 {
        let hop = unweighted(hop);
        if let Some((id, users)) = self.members.get_mut(&hop) {
            *users += 1;
            return *id;
        }
        let object = Object::Single(hop.clone());
        let id = self.allocate(&object);
        self.want(id, Some(object));
        self.members.insert(hop, (id, 1));
        id
    }

    fn release(&mut self, hop: &Nexthop) {
        let hop = unweighted(hop);
        match self.members.get_mut(&hop) {
            Some((_, users @ 2..)) => *users -= 1,
            Some(&mut (id, _)) => {
                self.members.remove(&hop);
                self.want(id, None);
            }
            None => {}
        }
    }

    fn allocate(&mut self, object: &Object) -> u32 {
        if let Some(id) = self.leftovers.get_mut(object).and_then(Vec::pop) {
            return id;
        }
        loop {
            let id = self.next_id;
            self.next_id = id.checked_add(1).unwrap_or(FIRST_ID);
            if !self.kernel.contains_key(&id) && !self.wanted.contains_key(&id) {
                return id;
            }
        }
    }

    fn want(&mut self, id: u32, object: Option<Object>) {
        match object {
            Some(object) => self.wanted.insert(id, object),
            None => self.wanted.remove(&id),
        };
        self.refused.remove(&id);
        self.changed.insert(id);
    }

    /// Why the kernel did not take a group, or one of its members.
    pub fn refusal(&self, group: GroupId) -> Option<&Refusal> {
        let (id, hops) = self
            .groups
            .get(&group)
            .filter(|_| !self.refused.is_empty())?;
        let members = hops
            .iter()
            .filter_map(|hop| self.members.get(&unweighted(hop)));
        let mut ids = members.map(|(id, _)| id).chain([id]);
        ids.find_map(|id| self.refused.get(id))
    }

    pub fn sweep(&mut self) {
        self.changed
            .extend(std::mem::take(&mut self.leftovers).into_values().flatten());
    }

    /// Something may have removed or changed the objects.
    pub fn distrust(&mut self) {
        self.audit.ask();
    }

    fn own(&self, id: u32) -> Option<&Object> {
        self.kernel.get(&id)?.as_ref()
    }

    /// Creates and replaces; this comes before the routes. Returns whether it mended anything, in
    /// which case routes have probably gone too.
    pub fn sync_additions(&mut self, connection: &mut Connection) -> bool {
        let mut mended = false;
        if let Some(started) = self.audit.start() {
            match nexthop::dump(connection) {
                Ok(kernel) => self.kernel = kernel,
                Err(_) => self.audit.retry(),
            }
            let wrong = self
                .wanted
                .iter()
                .filter(|(id, object)| self.own(**id) != Some(object));
            let wrong: Vec<u32> = wrong.map(|(id, _)| *id).collect();
            mended = wrong.iter().any(|id| !self.changed.contains(id));
            self.changed.extend(wrong);
            self.audit.finish(started);
        }
        let due = self
            .changed
            .iter()
            .filter_map(|id| Some((*id, self.wanted.get(id)?)));
        let mut due: Vec<_> = due
            .filter(|(id, object)| self.own(*id) != Some(object))
            .collect();
        due.sort_by_key(|(_, object)| object.is_group());
        let requests = due
            .iter()
            .map(|(id, object)| object.request(*id, self.own(*id).is_some()));
        let results = connection.execute(&requests.collect::<Vec<_>>());
        for ((id, object), result) in due.into_iter().zip(results) {
            match result {
                Ok(()) => {
                    self.kernel.insert(id, Some(object.clone()));
                    self.refused.remove(&id);
                }
                Err(refusal) => {
                    // A group is refused for its member's sake too, which has said why.
                    if self.refused.insert(id, refusal.clone()).as_ref() != Some(&refusal)
                        && !(object.is_group() && self.refused.len() > 1)
                    {
                        tracing::warn!(
                            "the routes that use the next-hop object {id} are not installed: the kernel refused it: {refusal}"
                        );
                    }
                    self.audit.retry();
                }
            }
        }
        mended
    }

    /// Deletes; this comes after the routes, which would go with their next hop.
    pub fn sync_removals(&mut self, connection: &mut Connection) {
        let changed = std::mem::take(&mut self.changed).into_iter();
        let unwanted = changed.filter(|id| !self.wanted.contains_key(id));
        let mut due: Vec<_> = unwanted
            .filter_map(|id| Some((!self.own(id)?.is_group(), id)))
            .collect();
        due.sort_unstable();
        let requests: Vec<_> = due.iter().map(|(_, id)| nexthop::removal(*id)).collect();
        for ((_, id), result) in due.into_iter().zip(connection.execute(&requests)) {
            match result {
                Err(refusal) if refusal.errno != libc::ENOENT => {
                    tracing::warn!("cannot remove the next-hop object {id}: {refusal}");
                }
                _ => drop(self.kernel.remove(&id)),
            }
        }
    }
}
