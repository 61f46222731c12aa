//! The chains of an [`IngressDropFilter`](super::IngressDropFilter): their names and their rules.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnet::IpNet;
use packet_engine::{KERNEL_PREFIXES, PortId};

use super::Taken;
use crate::netlink::nftables::{Rule, Transaction};
use crate::netlink::octets;
use crate::{Tpid, Vlans};

pub(super) const TAG_LEN: u32 = 4;
const TYPE_AT: u32 = 12;
/// Leaves a tag's kind and its VLAN id.
const TAG_MASK: [u8; 4] = [0xff, 0xff, 0x0f, 0xff];

pub(super) struct Family {
    name: &'static str,
    ethertype: [u8; 2],
    destination_at: u32,
    pub address_len: u32,
    /// The bits that the first byte of each of its [`KERNEL_PREFIXES`] has.
    scoped_bits: u8,
}

pub(super) const FAMILIES: [Family; 2] = [
    Family {
        name: "inet4",
        ethertype: [0x08, 0x00],
        destination_at: 16,
        address_len: 4,
        scoped_bits: 0xe0,
    },
    Family {
        name: "inet6",
        ethertype: [0x86, 0xdd],
        destination_at: 24,
        address_len: 16,
        scoped_bits: 0xfe,
    },
];

impl Family {
    pub fn of(prefix: &IpNet) -> &'static Self {
        &FAMILIES[usize::from(prefix.addr().is_ipv6())]
    }

    /// A VRF's chain, and its set of the host's addresses.
    pub fn chain(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.name)
    }

    /// The chain for packets that still have a tag in front, since the kernel takes out only one.
    pub fn behind_tag(&self, suffix: &str) -> String {
        self.chain(suffix) + "_tag"
    }

    /// Drops nearly all that the other rules would. Comparisons run inline, so for a few addresses
    /// they cost less than a lookup in the set.
    fn shortcut(&self, local: &BTreeSet<IpNet>, at: u32) -> Option<Rule> {
        const MOST: usize = 24;
        let own = Vec::from_iter(local.iter().filter(|it| Self::of(it).name == self.name));
        if own.len() > MOST || !own.iter().all(|it| is_address(it)) {
            return None;
        }
        let (base, bits) = (
            libc::NFT_PAYLOAD_NETWORK_HEADER,
            [self.scoped_bits, 0, 0, 0],
        );
        let start = Rule::default().payload(base, at, 4);
        let mut rule = start.mask(&bits).differs_from(&bits);
        if !own.is_empty() {
            rule = rule.payload(base, at, self.address_len);
        }
        let addresses = own.iter().map(|it| octets(it.addr()));
        Some(
            addresses
                .fold(rule, |rule, it| rule.differs_from(&it))
                .drop(),
        )
    }

    /// Leaves the host's packets to the kernel, and drops the others. Their header is at `start`.
    pub fn rules(&self, suffix: &str, local: &BTreeSet<IpNet>, start: u32) -> Vec<Rule> {
        let (base, at) = (
            libc::NFT_PAYLOAD_NETWORK_HEADER,
            start + self.destination_at,
        );
        let destination = Rule::default().payload(base, at, self.address_len);
        let wide = local.iter().filter(|prefix| !is_address(prefix));
        let prefixes = KERNEL_PREFIXES.iter().chain(wide);
        let prefixes = prefixes.filter(|prefix| Self::of(prefix).name == self.name);
        let mut rules = Vec::from_iter(self.shortcut(local, at));
        rules.push(destination.in_set(&self.chain(suffix)).accept());
        rules.extend(prefixes.map(|prefix| {
            // nftables runs expressions on up to four bytes inline, and all others by a call.
            let (len, prefix) = match prefix {
                IpNet::V6(wide) if wide.prefix_len() <= 32 => {
                    let first = Ipv4Addr::from_bits((wide.addr().to_bits() >> 96) as u32);
                    (4, IpNet::new_assert(first.into(), wide.prefix_len()))
                }
                _ => (self.address_len, *prefix),
            };
            Rule::default()
                .payload(base, at, len)
                .within(prefix)
                .accept()
        }));
        rules.push(Rule::default().drop());
        rules
    }
}

pub(super) fn is_address(prefix: &IpNet) -> bool {
    prefix.prefix_len() == prefix.max_prefix_len()
}

/// For frames whose outermost tag has VLAN id 0.
pub(super) fn priority_tagged_chain(suffix: &str) -> String {
    format!("vlan0{suffix}")
}

pub(super) fn egress_chain_of(port: PortId) -> String {
    chain_of(port) + "_out"
}

pub(super) fn chain_of(port: PortId) -> String {
    format!("port{}", port.0)
}

/// nftables shows a VLAN tag in the link header even where the kernel has taken it out.
fn link_header(rule: Rule, len: u32) -> Rule {
    rule.payload(libc::NFT_PAYLOAD_LL_HEADER, TYPE_AT, len)
}

/// The rules that drop the frames of these circuits. It fills the sets that they use.
pub(in crate::fastpath) fn circuit_rules(
    transaction: &mut Transaction<'_>,
    chain: &str,
    circuits: &BTreeSet<Vlans>,
) -> Vec<Rule> {
    if circuits.contains(&Vlans::NONE) {
        return vec![Rule::default().drop()];
    }
    let mut rules = Vec::new();
    for depth in [1, 2] {
        let circuits = circuits.iter().filter(|it| it.as_slice().len() == depth);
        let keys: Vec<_> = circuits
            .flat_map(|vlans| spellings(vlans.as_slice()))
            .map(|key| (key, None))
            .collect();
        if !keys.is_empty() {
            let (set, mask) = (format!("{chain}_tags{depth}"), TAG_MASK.repeat(depth));
            transaction.fill_set(&set, (mask.len() as u32, false), keys);
            let tags = link_header(Rule::default(), mask.len() as u32).mask(&mask);
            rules.push(tags.in_set(&set).drop());
        }
    }
    rules
}

pub(super) fn write_port(
    transaction: &mut Transaction<'_>,
    suffix: &str,
    port: PortId,
    taken: &Taken,
) {
    let chain = chain_of(port);
    let mut rules = circuit_rules(transaction, &chain, &taken.circuits);
    // IPv6 comes first, as all of the core's traffic is.
    rules.extend(FAMILIES.iter().rev().map(|family| {
        link_header(Rule::default(), 2)
            .equals(&family.ethertype)
            .meta(libc::NFT_META_PKTTYPE)
            .equals(&[libc::PACKET_HOST])
            .goto(&family.chain(suffix))
    }));
    if taken.priority_tagged {
        let vlan = link_header(Rule::default(), TAG_LEN).mask(&[0, 0, 0x0f, 0xff]);
        let for_us = vlan.equals(&[0; 4]).meta(libc::NFT_META_PKTTYPE);
        rules.push(
            for_us
                .equals(&[libc::PACKET_HOST])
                .goto(&priority_tagged_chain(suffix)),
        );
    }
    transaction.replace_rules(&chain, rules);
}

/// Treats IP behind one or two tags of VLAN 0 as if it had none.
pub(super) fn priority_tagged_rules(suffix: &str) -> Vec<Rule> {
    let mut rules = Vec::new();
    for tags in [&[0][..], &[0, 0]].into_iter().flat_map(spellings) {
        let len = tags.len() as u32;
        let mask = TAG_MASK.repeat((len / TAG_LEN) as usize);
        let tagged = link_header(Rule::default(), len).mask(&mask).equals(&tags);
        rules.extend(FAMILIES.iter().map(|family| {
            let kind = (tagged.clone()).payload(libc::NFT_PAYLOAD_LL_HEADER, TYPE_AT + len, 2);
            match len {
                TAG_LEN => kind.equals(&family.ethertype).goto(&family.chain(suffix)),
                _ => kind
                    .equals(&family.ethertype)
                    .goto(&family.behind_tag(suffix)),
            }
        }));
    }
    rules
}

/// The bytes of these tags, with each in either kind.
fn spellings(vlans: &[u16]) -> Vec<Vec<u8>> {
    vlans.iter().fold(vec![Vec::new()], |outer, id| {
        let tags =
            [Tpid::Dot1Q, Tpid::Dot1Ad].map(|kind| [kind.ethertype(), *id].map(u16::to_be_bytes));
        let all = outer
            .iter()
            .flat_map(|outer| tags.map(|tag| [outer, tag.as_flattened()].concat()));
        all.collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortcut_passes_over_every_prefix_of_the_kernels() {
        for prefix in &KERNEL_PREFIXES {
            let bits = Family::of(prefix).scoped_bits;
            assert_eq!(octets(prefix.network())[0] & bits, bits, "{prefix}");
        }
    }
}
