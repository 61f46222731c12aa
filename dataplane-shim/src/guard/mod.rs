//! The nftables table that keeps packets which the kernel handles away from SIDs.
//!
//! A [`Policy`] says who may reach what. Its [`Ruleset`] has a few rules, whatever the number of
//! SIDs and links, and a [`Guard`] keeps that in the kernel.

mod policy;
mod ruleset;
mod sets;

use std::collections::BTreeMap;

use ipnet::Ipv6Net;

pub(crate) use self::policy::{Policy, SharedAddress, Sight};
pub(crate) use self::ruleset::Ruleset;
use crate::netlink::nftables::{self, Rule, Set, Transaction};
use crate::netlink::{Connection, Refusal};

const FAMILY: i32 = libc::NFPROTO_IPV6;
/// Before all else, connection tracking too.
const PRIORITY: i32 = -500;
pub(crate) const UNLISTED: &str = "unlisted-interface";
pub(crate) const SPOOFED: &str = "spoofed-source";
pub(crate) const EXTERNAL: &str = "external";
pub(crate) const SID_SOURCE: &str = "sid-source";
/// Each has the name of its drop reason.
pub(crate) const COUNTERS: [&str; 4] = [SPOOFED, EXTERNAL, SID_SOURCE, UNLISTED];

pub(crate) fn named(key: i32, name: &str) -> Rule {
    Rule::default()
        .meta(key)
        .equals(&[name.as_bytes(), &[0]].concat())
}

/// How long the table stays: as long as the SIDs do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lifetime {
    Process,
    Kernel,
}

impl Lifetime {
    fn table(self) -> &'static str {
        match self {
            Self::Process => "srv6d_edge",
            Self::Kernel => "srv6d",
        }
    }
}

#[derive(Debug)]
pub(crate) struct Guard {
    lifetime: Lifetime,
    connection: Connection,
    /// What was last written, and the rule set's generation after that.
    written: Option<(Ruleset, Option<u32>)>,
}

impl Guard {
    /// For the calling thread's namespace.
    pub fn open(lifetime: Lifetime) -> Result<Self, Refusal> {
        Ok(Self {
            connection: Connection::open(libc::NETLINK_NETFILTER)?,
            lifetime,
            written: None,
        })
    }

    /// What tells whether someone else may have changed the table.
    fn generation(&mut self) -> Option<u32> {
        match self.lifetime {
            Lifetime::Process => None,
            Lifetime::Kernel => nftables::generation(&mut self.connection),
        }
    }

    /// Whether the kernel surely has what was last written.
    pub fn is_intact(&mut self) -> bool {
        let now = self.generation();
        self.written.as_ref().is_some_and(|it| it.1 == now)
    }

    /// Writes what has changed. It writes all of a table that outlives the process if anyone has
    /// changed any rule since, as a firewall's reload usually starts with `flush ruleset`. No one
    /// else can change a table that goes with the process.
    pub fn sync(&mut self, ruleset: Ruleset) -> Result<(), Refusal> {
        let before = self.generation();
        let known = self.written.as_ref().filter(|it| it.1 == before);
        let known = known.map(|it| &it.0);
        if known == Some(&ruleset) {
            return Ok(());
        }
        let mut transaction = Transaction::new(FAMILY, self.lifetime.table());
        if ruleset.is_empty() {
            transaction.delete_table();
        } else {
            transaction.create_table(self.lifetime == Lifetime::Process);
            ruleset.write(&mut transaction, PRIORITY, &Rule::default(), known);
        }
        let after = match transaction.commit(&mut self.connection) {
            Ok(()) => before.map(|generation| generation.wrapping_add(1)),
            // There was no table to remove, or is no nftables.
            Err(_) if ruleset.is_empty() => before,
            Err(refusal) => return Err(refusal),
        };
        self.written = Some((ruleset, after));
        Ok(())
    }

    /// Adds and removes some of the SIDs of [`Policy::host_only`], and writes nothing else. If it
    /// returns false, a [`Self::sync`] must follow.
    pub fn amend_host_only(&mut self, sids: &BTreeMap<Ipv6Net, bool>) -> bool {
        let name = sets::Name::HostOnly;
        let Some(set) = self.written.as_mut().and_then(|it| it.0.set_mut(name)) else {
            return false;
        };
        let mut transaction = Transaction::new(FAMILY, self.lifetime.table());
        let is_done = (sids.iter())
            .all(|(sid, is_in)| transaction.amend_set(name.as_str(), set, *sid, *is_in))
            && transaction.commit(&mut self.connection).is_ok();
        if !is_done {
            // It now equals nothing that could be wanted, so that it is written whole or removed.
            *set = Set::Links(Default::default());
        }
        is_done
    }

    pub fn dropped(&mut self, counter: &str) -> u64 {
        nftables::counted_packets(&mut self.connection, FAMILY, self.lifetime.table(), counter)
            .unwrap_or(0)
    }
}
