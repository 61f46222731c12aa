//! Compares the installer's record with what the kernel really has.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use netlink_packet_route::AddressFamily;

use super::Kernel;
use super::entries::Entries;
use crate::netlink::route::{self, KernelRoute, RouteId};
use crate::netlink::{Connection, NamespaceHandle, Refusal};

#[derive(Debug, Default)]
pub(super) struct Findings {
    /// What the kernel has of each entry, but for those that are current and were known to be.
    pub entries: Vec<(RouteId, Kernel)>,
    /// Routes of srv6d's that have no entry.
    pub unknown: BTreeMap<RouteId, KernelRoute>,
    pub is_consistent: bool,
}

/// Which routes are the installer's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Scope {
    pub table: u32,
    pub protocols: &'static [u8],
}

/// The kernel walks the whole table for this, however few of the routes are srv6d's.
pub(super) fn read(
    connection: &mut Connection,
    scope: Scope,
    entries: &mut Entries,
) -> Result<Findings, Refusal> {
    let mut findings = Findings {
        is_consistent: true,
        ..Findings::default()
    };
    for (_, entry) in entries.iter_mut() {
        entry.found = Kernel::Nothing;
    }
    let families = |protocol| [AddressFamily::Inet, AddressFamily::Inet6].map(|it| (it, protocol));
    for (family, protocol) in scope.protocols.iter().flat_map(families) {
        findings.is_consistent &= route::dump_own_with(
            connection,
            family,
            scope.table,
            *protocol,
            |route| match entries.get_mut(&route.id) {
                Some(entry) => entry.found = Kernel::holding(&route, entry.target.as_ref()),
                None => _ = findings.unknown.insert(route.id, route),
            },
        )?;
    }
    let doubtful = entries
        .iter_mut()
        .filter(|(_, it)| [it.found, it.kernel] != [Kernel::Current; 2]);
    findings
        .entries
        .extend(doubtful.map(|(id, it)| (id, it.found)));
    Ok(findings)
}

/// An audit of a copy of the record, on a thread of its own.
#[derive(Debug)]
pub(super) struct Background {
    thread: JoinHandle<(Result<Findings, Refusal>, Duration)>,
    /// What has been written since the copy was made, and of which the dump says nothing.
    written: BTreeSet<RouteId>,
    /// That makes a dump skip other IPv6 routes.
    has_removed_ipv6: bool,
}

pub(super) enum Outcome {
    Read(Result<Findings, Refusal>),
    /// Routes seem to be missing that the installer's own removals may have hidden.
    Spoiled,
}

impl Background {
    pub fn start(
        namespace: NamespaceHandle,
        scope: Scope,
        mut entries: Entries,
    ) -> io::Result<Self> {
        let thread = std::thread::Builder::new().name("srv6d-audit".to_owned());
        let thread = thread.spawn(move || {
            let (started, connection) =
                (Instant::now(), namespace.connect().map_err(Refusal::from));
            let findings = connection.and_then(|mut it| read(&mut it, scope, &mut entries));
            (findings, started.elapsed())
        })?;
        Ok(Self {
            thread,
            written: BTreeSet::new(),
            has_removed_ipv6: false,
        })
    }

    pub fn note_write(&mut self, id: RouteId, is_removal: bool) {
        self.written.insert(id);
        self.has_removed_ipv6 |= is_removal && id.to.addr().is_ipv6();
    }

    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// With the time that it took.
    pub fn finish(self) -> (Outcome, Duration) {
        let (mut result, took) = self
            .thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        if let Ok(findings) = &mut result {
            findings.entries.retain(|it| !self.written.contains(&it.0));
            findings.unknown.retain(|id, _| !self.written.contains(id));
            let is_missing =
                |it: &(RouteId, Kernel)| it.1 == Kernel::Nothing && it.0.to.addr().is_ipv6();
            if self.has_removed_ipv6 && findings.entries.iter().any(is_missing) {
                return (Outcome::Spoiled, took);
            }
        }
        (Outcome::Read(result), took)
    }
}
