//! Keeps srv6d's routes in one kernel table equal to the wanted ones.
//!
//! It changes no one else's: a route is created only where none has the same prefix and metric,
//! replaced only where srv6d's own is known to be, and deleted only by srv6d's protocol number.

mod audit;
mod entries;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::{RouteAttribute, RouteType};

use self::audit::{Background, Findings, Outcome, Scope};
use self::entries::Entries;
use crate::netlink::route::{self, KernelRoute, Nexthop, RouteId};
use crate::netlink::{Connection, LARGE_TABLE, Refusal, Request, seg6};
use crate::throttle::Throttle;
use crate::{ROUTE_PROTOCOL, SID_METRIC};

pub(crate) fn sid_route(prefix: Ipv6Net) -> RouteId {
    RouteId {
        to: prefix.into(),
        from: None,
        metric: SID_METRIC,
    }
}

/// Where a route leads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Nexthops(Arc<[Nexthop]>),
    NexthopObject(u32),
    /// A blackhole, unreachable or prohibit route.
    Reject(RouteType),
}

impl Target {
    fn matches(&self, route: &KernelRoute) -> bool {
        match self {
            Self::NexthopObject(id) => route.nexthop_object == Some(*id),
            Self::Reject(kind) => route.kind == *kind,
            Self::Nexthops(nexthops) => {
                let same = |(wanted, found): (&Nexthop, &Nexthop)| {
                    (wanted.ifindex, wanted.gateway) == (found.ifindex, found.gateway)
                        && (wanted.weight == found.weight || nexthops.len() == 1)
                        && seg6::same(wanted.encap.as_ref(), found.encap.as_ref())
                };
                route.nexthop_object.is_none()
                    && nexthops.len() == route.nexthops.len()
                    && nexthops.iter().zip(&route.nexthops).all(same)
            }
        }
    }
}

/// What the kernel has under an entry's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kernel {
    Nothing,
    Outdated,
    Current,
}

impl Kernel {
    fn holding(route: &KernelRoute, wanted: Option<&Target>) -> Self {
        match wanted {
            Some(target) if target.matches(route) => Self::Current,
            _ => Self::Outdated,
        }
    }
}

#[derive(Clone, Debug)]
struct Entry {
    target: Option<Target>,
    kernel: Kernel,
    /// What the dump that is being read has shown of it.
    found: Kernel,
}

impl Entry {
    fn new(target: Option<Target>, kernel: Kernel) -> Self {
        let found = Kernel::Nothing;
        Self {
            target,
            kernel,
            found,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Installer {
    scope: Scope,
    entries: Entries,
    /// Entries that may need a request, with repeats.
    changed: Vec<RouteId>,
    /// Destinations to [`Self::revive`], with repeats.
    shaken: Vec<IpNet>,
    /// The links of the targets that were set since the last sync.
    new_links: BTreeSet<u32>,
    refused: BTreeMap<RouteId, Refusal>,
    /// Until the sweep: the routes of an earlier run that have not been asked for again.
    leftovers: Option<BTreeMap<RouteId, KernelRoute>>,
    audit: Throttle,
    /// Whether the next audit may leave this thread. The first one may not, since nothing can be
    /// written before it.
    may_defer_audit: bool,
    background: Option<Background>,
    retry: Throttle,
}

impl Installer {
    /// The first [`Self::sync`] adopts what an earlier run has left in the table. What is not
    /// wanted by then goes, unless `keep_leftovers` holds it until [`Self::sweep`].
    pub fn new(table: u32, keep_leftovers: bool) -> Self {
        Self {
            scope: Scope {
                table,
                protocols: &[ROUTE_PROTOCOL],
            },
            entries: Entries::default(),
            changed: Vec::new(),
            shaken: Vec::new(),
            new_links: BTreeSet::new(),
            refused: BTreeMap::new(),
            leftovers: keep_leftovers.then(BTreeMap::new),
            audit: Throttle::wanted(),
            may_defer_audit: false,
            background: None,
            retry: Throttle::idle(),
        }
    }

    /// Has it also keep the routes with [`route::OVERRIDE_METRIC`], at the cost of a second dump.
    pub fn with_overrides(mut self) -> Self {
        self.scope.protocols = &[ROUTE_PROTOCOL, route::OVERRIDE_PROTOCOL];
        self
    }

    pub fn set(&mut self, id: RouteId, target: Option<Target>) {
        if let Some(Target::Nexthops(nexthops)) = &target {
            self.new_links.extend(nexthops.iter().map(|it| it.ifindex));
        }
        match self.entries.get_mut(&id) {
            Some(entry) if entry.target == target => return,
            None if target.is_none() => return,
            Some(entry) => {
                entry.target = target;
                if entry.kernel == Kernel::Current {
                    entry.kernel = Kernel::Outdated;
                }
            }
            None => {
                let left = self.leftovers.as_mut().and_then(|all| all.remove(&id));
                let kernel = left.map_or(Kernel::Nothing, |route| {
                    Kernel::holding(&route, target.as_ref())
                });
                self.entries.insert(id, Entry::new(target, kernel));
            }
        }
        self.changed.push(id);
    }

    pub fn sweep(&mut self) {
        for id in self
            .leftovers
            .take()
            .into_iter()
            .flat_map(BTreeMap::into_keys)
        {
            self.disown(id);
        }
    }

    /// The SIDs of an earlier run that have not been asked for again.
    pub fn leftover_sids(&self) -> impl Iterator<Item = Ipv6Net> {
        let all = self.leftovers.iter().flat_map(BTreeMap::keys);
        all.filter_map(|id| match id.to {
            IpNet::V6(sid) if id.metric == SID_METRIC => Some(sid),
            _ => None,
        })
    }

    /// Removes a route of srv6d's that no one wants.
    fn disown(&mut self, id: RouteId) {
        self.entries.insert(id, Entry::new(None, Kernel::Outdated));
        self.changed.push(id);
    }

    /// Why the kernel did not take a route.
    pub fn refusal(&self, id: &RouteId) -> Option<&Refusal> {
        self.refused.get(id)
    }

    /// Something may have removed or changed srv6d's routes. A large table is read on another thread,
    /// and mended by the first [`Self::sync`] after that.
    pub fn distrust(&mut self) {
        self.audit.ask();
    }

    /// Something has changed that may let a refused route in.
    pub fn retry_refused(&mut self) {
        self.retry.ask();
    }

    /// A route to `to` may have gone. Linux can then lose sight of the source-specific routes that
    /// remain there, if there are routes to longer prefixes: the node of its tree takes the key of
    /// one of those for its own. Writing any route to `to` again gives the node its key back.
    pub fn revive(&mut self, to: IpNet) {
        if self.source_specific(to).is_some() {
            self.shaken.push(to);
        }
    }

    /// One of the source-specific routes to `to` that the kernel has.
    fn source_specific(&self, to: IpNet) -> Option<RouteId> {
        let mut all = self.entries.source_specific(to);
        let found = all.find(|(_, entry)| entry.kernel == Kernel::Current);
        found.map(|(id, _)| *id)
    }

    /// Brings the kernel up to date. Returns the refusals that are new.
    pub fn sync(&mut self, connection: &mut Connection) -> Vec<(RouteId, Refusal)> {
        if let Some(namespace) = connection
            .namespace()
            .filter(|_| !self.new_links.is_empty())
        {
            namespace.note_use(self.scope.table, std::mem::take(&mut self.new_links));
        }
        self.audit(connection);
        let retrying = self.retry.start();
        if retrying.is_some() {
            self.changed.extend(self.refused.keys());
        }
        let mut refusals = self.send_changes(connection);
        for to in std::mem::take(&mut self.shaken) {
            if let Some(id) = self.source_specific(to)
                && let Some(entry) = self.entries.get_mut(&id)
            {
                entry.kernel = Kernel::Outdated;
                self.changed.push(id);
            }
        }
        refusals.extend(self.send_changes(connection));
        if let Some(started) = retrying {
            self.retry.finish(started);
        }
        refusals
    }

    fn audit(&mut self, connection: &mut Connection) {
        if let Some(background) = &mut self.background {
            // These are about to be written.
            self.changed
                .iter()
                .for_each(|id| background.note_write(*id, false));
        }
        if let Some(background) = self.background.take_if(|it| it.is_finished()) {
            let (outcome, took) = background.finish();
            match outcome {
                Outcome::Read(findings) => self.heed(findings),
                Outcome::Spoiled => {
                    self.may_defer_audit = false;
                    self.audit.ask();
                }
            }
            self.audit.rest_after(took);
        }
        if self.background.is_some() {
            return;
        }
        let Some(started) = self.audit.start() else {
            return;
        };
        let large = connection.namespace().filter(|it| {
            self.may_defer_audit
                && (self.entries.len() > LARGE_TABLE || it.is_large(self.scope.table))
        });
        let background =
            large.map(|it| Background::start(it.clone(), self.scope, self.entries.clone()));
        self.background = background.and_then(Result::ok);
        if self.background.is_none() {
            let findings = audit::read(connection, self.scope, &mut self.entries);
            self.heed(findings);
            self.may_defer_audit = true;
        }
        self.audit.finish(started);
    }

    fn heed(&mut self, findings: Result<Findings, Refusal>) {
        if !findings.as_ref().is_ok_and(|it| it.is_consistent) {
            self.audit.retry();
        }
        let Ok(findings) = findings else { return };
        for (id, found) in findings.entries {
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.kernel = found;
                match found {
                    Kernel::Current => _ = self.refused.remove(&id),
                    _ => self.changed.push(id),
                }
            }
        }
        match &mut self.leftovers {
            Some(leftovers) => *leftovers = findings.unknown,
            None => findings.unknown.into_keys().for_each(|id| self.disown(id)),
        }
    }

    fn send_changes(&mut self, connection: &mut Connection) -> Vec<(RouteId, Refusal)> {
        let mut changed = std::mem::take(&mut self.changed);
        // Additions go first, so that a route which moves to another metric is never absent.
        changed.sort_unstable();
        changed.dedup();
        let is_wanted = |id: &RouteId| {
            self.entries
                .get(id)
                .is_some_and(|entry| entry.target.is_some())
        };
        let (additions, removals): (Vec<_>, Vec<_>) = changed.into_iter().partition(is_wanted);

        let (mut ids, mut requests) = (Vec::new(), Vec::new());
        for id in additions.into_iter().chain(removals) {
            if let Some(background) = &mut self.background {
                let entry = self.entries.get(&id);
                background.note_write(id, entry.is_some_and(|it| it.target.is_none()));
            }
            match self
                .entries
                .get(&id)
                .map(|entry| (&entry.target, entry.kernel))
            {
                None | Some((Some(_), Kernel::Current)) => {}
                Some((None, Kernel::Nothing)) => self.settle(id),
                Some((target, kernel)) => {
                    requests.push(self.request(id, target.as_ref(), kernel));
                    ids.push(id);
                }
            }
        }
        let mut refusals = Vec::new();
        for (id, result) in ids.into_iter().zip(connection.execute(&requests)) {
            match result {
                Err(refusal) if refusal.errno != libc::ESRCH => {
                    if self.refused.insert(id, refusal.clone()).as_ref() != Some(&refusal) {
                        // It may be our own: an IPv6 dump skips routes if the table changes under it.
                        if refusal.errno == libc::EEXIST {
                            self.audit.retry();
                        }
                        refusals.push((id, refusal));
                    }
                }
                // ESRCH: the route to delete had gone already.
                _ => self.settle(id),
            }
        }
        refusals
    }

    fn request(&self, id: RouteId, target: Option<&Target>, kernel: Kernel) -> Request {
        let mut message = route::own_route(self.scope.table, id);
        match target {
            None => {
                // IPv4 deletes only a route of the type that is named.
                message.header.kind = RouteType::Unspec;
                return Request::new(libc::RTM_DELROUTE, 0, &message);
            }
            Some(Target::NexthopObject(id)) => message.attributes.push(RouteAttribute::NhId(*id)),
            Some(Target::Reject(kind)) => message.header.kind = *kind,
            Some(Target::Nexthops(nexthops)) => message
                .attributes
                .extend(route::nexthop_attributes(id.to, nexthops)),
        }
        let flags = if kernel == Kernel::Nothing {
            NLM_F_EXCL
        } else {
            NLM_F_REPLACE
        };
        Request::new(libc::RTM_NEWROUTE, NLM_F_CREATE | flags, &message)
    }

    /// The kernel now has what is wanted under this name.
    fn settle(&mut self, id: RouteId) {
        self.refused.remove(&id);
        if let Some(entry) = self.entries.get_mut(&id) {
            if entry.target.is_some() {
                entry.kernel = Kernel::Current;
            } else {
                self.entries.remove(&id);
                self.revive(id.to);
            }
        }
    }
}

#[cfg(test)]
mod tests;
