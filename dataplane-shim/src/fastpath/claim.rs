//! Keeps the kernel from forwarding the packets that the workers forward.
//!
//! A packet socket gets a copy of each frame, and the kernel goes on with the original. An nftables
//! ingress chain, which runs after packet sockets, drops exactly the frames that the engine takes:
//! those of circuits; and IP that is untagged or in VLAN 0, for the port's MAC address, and not for
//! the host. The rest never depends on srv6d.
//! The table belongs to a netlink socket, so it goes away with the process. All VRFs of a
//! namespace share one, since Linux removes a namespace's tables one RCU period after another.

use std::collections::BTreeSet;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::IpNet;
use packet_engine::{KERNEL_PREFIXES, Mac, PortId};
use packet_io::Keeper;

use crate::error::Context;
use crate::host::Namespace;
use crate::netlink::nftables::{EGRESS, Rule, Transaction};
use crate::netlink::{Connection, Refusal, octets};
use crate::{Error, Tpid, Vlans};

const TABLE: &str = "srv6d";
const ACTION: &str = "make srv6d's nftables table (it needs Linux 5.12, CONFIG_NF_TABLES_NETDEV, \
    and no other srv6d in this namespace)";
/// The workers' frames have this mark on a port that is [silenced](Claim::silence), up to its rule.
pub(super) const CARRIED_MARK: u32 = u32::from_be_bytes(*b"srv6");
const TAG_LEN: u32 = 4;
const TYPE_AT: u32 = 12;
/// Leaves a tag's kind and its VLAN id.
const TAG_MASK: [u8; 4] = [0xff, 0xff, 0x0f, 0xff];

/// Which of a port's frames the engine takes, besides untagged IP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Taken {
    pub circuits: BTreeSet<Vlans>,
    /// False if VLAN 0 has a device of its own.
    pub priority_tagged: bool,
}

struct Family {
    name: &'static str,
    ethertype: [u8; 2],
    destination_at: u32,
    address_len: u32,
    /// The bits that the first byte of each of its [`KERNEL_PREFIXES`] has.
    scoped_bits: u8,
}

const FAMILIES: [Family; 2] = [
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
    fn of(prefix: &IpNet) -> &'static Self {
        &FAMILIES[usize::from(prefix.addr().is_ipv6())]
    }

    /// A VRF's chain, and its set of the host's addresses.
    fn chain(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.name)
    }

    /// The chain for packets that still have a tag in front, since the kernel takes out only one.
    fn behind_tag(&self, suffix: &str) -> String {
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
    fn rules(&self, suffix: &str, local: &BTreeSet<IpNet>, start: u32) -> Vec<Rule> {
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

/// A namespace's table. The kernel does not forward until it has gone, so its socket has a keeper.
#[derive(Clone, Debug)]
pub(super) struct Table(Arc<Keeper<Connection>>);

impl Table {
    pub fn create(namespace: &Namespace) -> Result<Self, Error> {
        let open = || Keeper::open(|| Connection::open(libc::NETLINK_NETFILTER));
        let table = Self(namespace.enter(open).cannot(ACTION)?.into());
        let mut transaction = begin();
        transaction.create_table(true);
        let made = table.commit(transaction).map_err(io::Error::from);
        made.cannot(ACTION).map(|()| table)
    }

    fn commit(&self, transaction: Transaction<'static>) -> Result<(), Refusal> {
        let result = self.0.with(|connection| transaction.commit(connection));
        result.unwrap_or_else(|| Err(io::Error::from_raw_os_error(libc::ENOENT).into()))
    }

    /// Has it removed, and does not wait for that.
    pub fn let_go(&self) {
        self.0.let_go();
    }
}

fn begin() -> Transaction<'static> {
    Transaction::new(libc::NFPROTO_NETDEV, TABLE)
}

/// One VRF's part of a table. Its ports must be released before it is dropped.
#[derive(Debug)]
pub(super) struct Claim {
    pub table: Table,
    /// Of the names of its chains and sets.
    suffix: String,
    local: BTreeSet<IpNet>,
}

impl Claim {
    /// `local` are the prefixes that the host takes for itself in the VRF, which may have a `device`.
    pub fn new(table: Table, device: Option<u32>, local: BTreeSet<IpNet>) -> Result<Self, Error> {
        let suffix = device.map_or_else(String::new, |ifindex| format!("_vrf{ifindex}"));
        let mut transaction = begin();
        for family in &FAMILIES {
            transaction.create_address_set(&family.chain(&suffix), family.address_len);
            transaction.create_chain(&family.chain(&suffix));
            transaction.create_chain(&family.behind_tag(&suffix));
        }
        let tagged = priority_tagged_chain(&suffix);
        transaction.create_chain(&tagged);
        transaction.replace_rules(&tagged, priority_tagged_rules(&suffix));
        let made = table.commit(transaction).map_err(io::Error::from);
        let mut claim = made.cannot(ACTION).map(|()| Self {
            table,
            suffix,
            local: BTreeSet::new(),
        })?;
        claim.write_local(local).cannot(ACTION)?;
        Ok(claim)
    }

    pub fn local(&self) -> &BTreeSet<IpNet> {
        &self.local
    }

    pub fn set_local(&mut self, local: BTreeSet<IpNet>) -> Result<(), Refusal> {
        if local == self.local {
            return Ok(());
        }
        self.write_local(local)
    }

    fn write_local(&mut self, local: BTreeSet<IpNet>) -> Result<(), Refusal> {
        let mut transaction = begin();
        for changed in local
            .symmetric_difference(&self.local)
            .filter(|it| is_address(it))
        {
            transaction.set_member(
                &Family::of(changed).chain(&self.suffix),
                changed.addr(),
                local.contains(changed),
            );
        }
        for family in &FAMILIES {
            let suffix = &self.suffix;
            for (chain, start) in [
                (family.chain(suffix), 0),
                (family.behind_tag(suffix), TAG_LEN),
            ] {
                transaction.replace_rules(&chain, family.rules(suffix, &local, start));
            }
        }
        self.table.commit(transaction)?;
        self.local = local;
        Ok(())
    }

    pub fn take(&mut self, port: PortId, link: &str, taken: &Taken) -> Result<(), Refusal> {
        let mut transaction = begin();
        // Last, so that the user's own ingress chains still see every frame.
        transaction.create_hook(
            &chain_of(port),
            libc::NF_NETDEV_INGRESS,
            i32::MAX,
            Some(link),
        );
        write_port(&mut transaction, &self.suffix, port, taken);
        self.table.commit(transaction)
    }

    /// For a port that has been taken.
    pub fn retake(&mut self, port: PortId, taken: &Taken) -> Result<(), Refusal> {
        let mut transaction = begin();
        write_port(&mut transaction, &self.suffix, port, taken);
        self.table.commit(transaction)
    }

    /// Keeps the frames from the port's own address off it, or with `None` no longer. A whole-port
    /// circuit is a wire, on which the customer is to see no router solicitation or LLDP of ours.
    /// A customer may have that address too, so frames with [`CARRIED_MARK`] pass, and lose it.
    /// Returns whether the port is now silenced.
    pub fn silence(&mut self, port: PortId, link: &str, own: Option<Mac>) -> bool {
        const SOURCE_AT: u32 = 6;
        let chain = egress_chain_of(port);
        self.delete_chain(&chain);
        let Some(own) = own else {
            return false;
        };
        let mut transaction = begin();
        transaction.create_hook(&chain, EGRESS, i32::MAX, Some(link));
        let source = Rule::default().payload(libc::NFT_PAYLOAD_LL_HEADER, SOURCE_AT, 6);
        let carried = (Rule::default().meta(libc::NFT_META_MARK))
            .equals(&CARRIED_MARK.to_ne_bytes())
            .value(&[0; 4])
            .set_meta(libc::NFT_META_MARK);
        transaction.replace_rules(&chain, [carried.accept(), source.equals(&own).drop()]);
        let written = self.table.commit(transaction);
        if let Err(refusal) = &written {
            tracing::warn!(
                "cannot keep this router's own frames off the circuit on {link} \
                 (that needs Linux 5.16 with CONFIG_NETFILTER_EGRESS): {refusal}"
            );
        }
        written.is_ok()
    }

    pub fn release(&mut self, port: PortId) {
        self.delete_chain(&chain_of(port));
        self.delete_chain(&egress_chain_of(port));
    }

    fn delete_chain(&mut self, chain: &str) {
        let mut transaction = begin();
        transaction.delete_chain(chain);
        // Before Linux 6.16 the chain has already gone if its link has.
        if let Err(refusal) = self.table.commit(transaction)
            && refusal.errno != libc::ENOENT
        {
            tracing::warn!("cannot remove a chain from nftables table {TABLE}: {refusal}");
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut transaction = begin();
        transaction.delete_chain(&priority_tagged_chain(&self.suffix));
        for family in &FAMILIES {
            transaction.delete_chain(&family.behind_tag(&self.suffix));
            transaction.delete_chain(&family.chain(&self.suffix));
            transaction.delete_set(&family.chain(&self.suffix));
        }
        if let Err(refusal) = self.table.commit(transaction)
            && refusal.errno != libc::ENOENT
        {
            tracing::warn!("cannot remove a VRF from nftables table {TABLE}: {refusal}");
        }
    }
}

/// For frames whose outermost tag has VLAN id 0.
fn priority_tagged_chain(suffix: &str) -> String {
    format!("vlan0{suffix}")
}

fn egress_chain_of(port: PortId) -> String {
    chain_of(port) + "_out"
}

fn chain_of(port: PortId) -> String {
    format!("port{}", port.0)
}

/// nftables shows a VLAN tag in the link header even where the kernel has taken it out.
fn link_header(rule: Rule, len: u32) -> Rule {
    rule.payload(libc::NFT_PAYLOAD_LL_HEADER, TYPE_AT, len)
}

/// The rules that drop the frames of these circuits. It fills the sets that they use.
pub(super) fn circuit_rules(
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

fn write_port(transaction: &mut Transaction<'_>, suffix: &str, port: PortId, taken: &Taken) {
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
fn priority_tagged_rules(suffix: &str) -> Vec<Rule> {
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
