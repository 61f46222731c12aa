//! The way through each namespace's netfilter, for End.AN.NF.
//!
//! Each worker has a [`Lane`] of two TAP devices there. It writes an inner packet to the first, and
//! within that call the kernel forwards it, through all its hooks, to the second. The frame's MAC
//! addresses hold the mark and the engine's ticket, which [`rules`] carry in and out.

mod routing;
mod rules;
mod site;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use packet_engine::{Admission, FilterId};
use packet_io::Tun;

use self::site::Site;
use super::pool::Pool;
use super::worker::Command;
use crate::netlink::Connection;
use crate::{Behavior, VrfName};

pub(super) const LINK_HEADER_LEN: usize = 14;
/// The last four bytes of the destination address, in both directions.
const TICKET_AT: usize = 2;
/// The same of the source address.
const MARK_AT: usize = 8;

/// Both numbers are in the machine's byte order, as the kernel keeps a mark.
#[derive(Debug)]
pub(super) struct Lane {
    entry: Tun,
    pub exit: Tun,
}

impl Lane {
    /// `frame` is where it is put together, since a copy costs less than a gathering write.
    #[inline]
    pub fn send(&self, admission: Admission, packet: &[u8], frame: &mut Vec<u8>) -> io::Result<()> {
        const LOCAL: u8 = 2;
        let ([a, b, c, d], [e, f, g, h]) =
            (admission.ticket.to_ne_bytes(), admission.mark.to_ne_bytes());
        let is_v4 = packet.first().is_some_and(|byte| byte >> 4 == 4);
        let [x, y] = if is_v4 { [0x08, 0x00] } else { [0x86, 0xdd] };
        let header: [u8; LINK_HEADER_LEN] = [LOCAL, 0, a, b, c, d, LOCAL, 0, e, f, g, h, x, y];
        frame.clear();
        frame.extend_from_slice(&header);
        frame.extend_from_slice(packet);
        self.entry.write(frame)
    }

    /// Of a frame that was read from the exit.
    #[inline]
    pub fn ticket(frame: &[u8]) -> Option<u32> {
        Some(u32::from_ne_bytes(*frame.get(TICKET_AT..)?.first_chunk()?))
    }
}

/// Removes the policy rules that a crash has left, in any namespace: the configuration may no longer
/// name it. They match nothing, since their devices have gone.
pub(super) fn sweep() {
    let sweep = || Ok(routing::sweep(&mut Connection::open(libc::NETLINK_ROUTE)?));
    let _ = sweep();
    for entry in fs::read_dir("/run/netns").into_iter().flatten().flatten() {
        let _ = File::open(entry.path()).and_then(|it| packet_io::in_namespace(it.as_fd(), sweep));
    }
}

struct Filter {
    id: FilterId,
    /// The SIDs that lead here.
    users: usize,
    /// With why there is none. Its SIDs then drop their packets.
    site: Result<Site, String>,
}

impl Filter {
    /// Returns whether that has changed anything.
    fn open(&mut self, netns: &Option<VrfName>, pool: &Pool) -> bool {
        let before = std::mem::replace(&mut self.site, Err(String::new())).err();
        let place = netns.as_ref().map_or("srv6d's namespace".to_owned(), |it| {
            format!("the namespace {it}")
        });
        self.site = Site::open(netns.as_ref(), pool.len()).map_err(|why| {
            format!("its packets are dropped, since there is no way to netfilter in {place}: {why}")
        });
        match &self.site {
            Err(why) if Some(why) == before.as_ref() => return false,
            Err(why) => tracing::warn!("End.AN.NF: {why}"),
            Ok(_) => tracing::info!("End.AN.NF has a way to netfilter in {place}"),
        }
        let mut lanes = self
            .site
            .iter()
            .flat_map(|site| site.lanes.iter().map(Arc::clone));
        pool.tell_all(|| Command::Filter(self.id, lanes.next()));
        true
    }
}

/// By namespace; srv6d's own has no name.
#[derive(Default)]
pub(super) struct Filters {
    all: BTreeMap<Option<VrfName>, Filter>,
    /// No id comes to mean another namespace.
    next_id: u32,
}

impl Filters {
    /// Each call is to be matched by one of [`Self::release`].
    pub fn acquire(&mut self, netns: &Option<VrfName>, pool: &Pool) -> FilterId {
        let filter = self.all.entry(netns.clone()).or_insert_with(|| {
            self.next_id += 1;
            let mut filter = Filter {
                id: FilterId(self.next_id),
                users: 0,
                site: Err(String::new()),
            };
            filter.open(netns, pool);
            filter
        });
        filter.users += 1;
        filter.id
    }

    pub fn release(&mut self, netns: &Option<VrfName>) {
        if let Some(filter) = self.all.get_mut(netns) {
            filter.users = filter.users.saturating_sub(1);
        }
    }

    /// For after the workers have been shown tables that no longer name them.
    pub fn close_unused(&mut self, pool: &Pool) {
        for (_, filter) in self.all.extract_if(.., |_, filter| filter.users == 0) {
            pool.tell_all(|| Command::Filter(filter.id, None));
        }
    }

    /// Follows namespaces that came or went, and undoes what others did to the way. Returns whether
    /// that has changed anything.
    pub fn mend(&mut self, pool: &Pool) -> bool {
        let mut has_changed = false;
        for (netns, filter) in &mut self.all {
            if !filter.site.as_mut().is_ok_and(Site::is_whole) {
                has_changed |= filter.open(netns, pool);
            }
        }
        has_changed
    }

    pub fn problem(&self, behavior: &Behavior) -> Option<&str> {
        let Behavior::EndAnNf(it) = behavior else {
            return None;
        };
        self.all
            .get(&it.netns)?
            .site
            .as_ref()
            .err()
            .map(String::as_str)
    }
}
