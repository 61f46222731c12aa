//! The settings of a link that the kernel reports as netconf messages.

use std::collections::BTreeSet;

use netlink_packet_core::NLM_F_DUMP;

use crate::netlink::{Attributes, Request, attribute_u32};

const FIXED: usize = 4;
const IFINDEX: u16 = 1;
const FORWARDING: u16 = 2;
pub(super) const RP_FILTER: u16 = 3;
pub(super) const IGNORE_LINKDOWN: u16 = 6;
/// The ifindex of `conf/all`.
const ALL: u32 = u32::MAX;

pub(super) fn dump_requests() -> [Request; 2] {
    [libc::AF_INET, libc::AF_INET6].map(|family| {
        let header = [family as u8, 0, 0, 0];
        Request::raw(libc::RTM_GETNETCONF, NLM_F_DUMP, &header, Attributes::new())
    })
}

pub(super) fn ifindex(netconf: &[u8]) -> Option<u32> {
    attribute_u32(netconf, FIXED, IFINDEX)
}

/// Whether it tells of a change to this setting, and not of all that a new link has.
pub(super) fn is_about_only(setting: u16, netconf: &[u8]) -> bool {
    let has = |kind| attribute_u32(netconf, FIXED, kind).is_some();
    has(setting) && !has(FORWARDING)
}

/// Where `ignore_routes_with_linkdown` is set, by family and ifindex.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct IgnoreLinkdown(BTreeSet<(i32, u32)>);

impl IgnoreLinkdown {
    pub fn follow(&mut self, netconf: &[u8]) {
        let family = netconf.first().copied().map(i32::from);
        if let Some(key) = family.zip(ifindex(netconf)) {
            match attribute_u32(netconf, FIXED, IGNORE_LINKDOWN) {
                Some(0) => _ = self.0.remove(&key),
                Some(_) => _ = self.0.insert(key),
                None => {}
            }
        }
    }

    pub fn forget(&mut self, ifindex: u32) {
        self.0.remove(&(libc::AF_INET, ifindex));
        self.0.remove(&(libc::AF_INET6, ifindex));
    }

    /// For IPv4 and for IPv6. A write to IPv6's `all` changes each link's own setting instead.
    pub fn on(&self, ifindex: u32) -> [bool; 2] {
        let is_set = |family, ifindex| self.0.contains(&(family, ifindex));
        let ipv4 = is_set(libc::AF_INET, ifindex) || is_set(libc::AF_INET, ALL);
        [ipv4, is_set(libc::AF_INET6, ifindex)]
    }
}
