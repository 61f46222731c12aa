//! The part of nftables' netlink interface that srv6d's few rules need (linux/netfilter/nf_tables.h).
//!
//! The crates for this bind to C libraries or need bindgen, and `cargo build` is to need neither.

mod sets;

use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};

pub(crate) use self::sets::Set;
use super::{Attributes, Connection, Refusal, Request, attribute, octets};

/// The netdev family's hook for frames that leave (Linux 5.16).
pub(crate) const EGRESS: i32 = 1;

const LIST_ELEMENT: u16 = 1;
const DATA_VALUE: u16 = 1;
const COUNTER_OBJECT: u32 = 1;
const REGISTER: u32 = libc::NFT_REG_1 as u32;

fn data(value: &[u8]) -> Attributes {
    Attributes::new().bytes(DATA_VALUE, value)
}

/// A rule: tests that each load a value and compare it, then a verdict.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rule(Attributes);

impl Rule {
    fn then(self, name: &str, arguments: Attributes) -> Self {
        let expression = Attributes::new().text(1, name).nested(2, arguments);
        Self(self.0.nested(LIST_ELEMENT, expression))
    }

    /// These tests, and then all of `rest`.
    pub fn followed_by(self, rest: &Self) -> Self {
        Self(self.0.append(&rest.0))
    }

    pub fn meta(self, key: i32) -> Self {
        self.then(
            "meta",
            Attributes::new().be32(1, REGISTER).be32(2, key as u32),
        )
    }

    pub fn payload(self, base: i32, offset: u32, len: u32) -> Self {
        self.load(REGISTER, base, offset, len)
    }

    /// Loads the second half of a key whose first half has 16 bytes.
    pub fn second_payload(self, base: i32, offset: u32, len: u32) -> Self {
        self.load(libc::NFT_REG_2 as u32, base, offset, len)
    }

    fn load(self, register: u32, base: i32, offset: u32, len: u32) -> Self {
        let arguments = Attributes::new().be32(1, register).be32(2, base as u32);
        self.then("payload", arguments.be32(3, offset).be32(4, len))
    }

    /// Loads from the first IPv6 extension header of a kind. Without one, the rule does not match.
    pub fn extension(self, protocol: i32, offset: u32, len: u32) -> Self {
        let header = Attributes::new()
            .be32(1, REGISTER)
            .bytes(2, &[protocol as u8]);
        self.then("exthdr", header.be32(3, offset).be32(4, len))
    }

    /// Whether an IPv6 packet has this extension header anywhere in its chain.
    pub fn has_extension(self, protocol: i32) -> Self {
        const PRESENT: u32 = 1;
        let header = Attributes::new()
            .be32(1, REGISTER)
            .bytes(2, &[protocol as u8]);
        self.then("exthdr", header.be32(3, 0).be32(4, 1).be32(5, PRESENT))
            .equals(&[1])
    }

    pub fn equals(self, value: &[u8]) -> Self {
        self.compare(libc::NFT_CMP_EQ, value)
    }

    pub fn differs_from(self, value: &[u8]) -> Self {
        self.compare(libc::NFT_CMP_NEQ, value)
    }

    fn compare(self, operator: i32, value: &[u8]) -> Self {
        let arguments = Attributes::new().be32(1, REGISTER).be32(2, operator as u32);
        self.then("cmp", arguments.nested(3, data(value)))
    }

    pub fn within(self, prefix: IpNet) -> Self {
        self.mask(&octets(prefix.netmask()))
            .equals(&octets(prefix.network()))
    }

    pub fn mask(self, mask: &[u8]) -> Self {
        let arguments = Attributes::new()
            .be32(1, REGISTER)
            .be32(2, REGISTER)
            .be32(3, mask.len() as u32)
            .nested(4, data(mask))
            .nested(5, data(&vec![0; mask.len()]));
        self.then("bitwise", arguments)
    }

    pub fn in_set(self, set: &str) -> Self {
        self.then("lookup", Attributes::new().text(1, set).be32(2, REGISTER))
    }

    pub fn not_in_set(self, set: &str) -> Self {
        let arguments = Attributes::new().text(1, set).be32(2, REGISTER);
        self.then("lookup", arguments.be32(5, libc::NFT_LOOKUP_F_INV as u32))
    }

    /// Replaces the loaded value with what a map has for it.
    pub fn mapped_by(self, map: &str) -> Self {
        let arguments = Attributes::new().text(1, map).be32(2, REGISTER);
        self.then("lookup", arguments.be32(3, REGISTER))
    }

    pub fn value(self, value: &[u8]) -> Self {
        self.then(
            "immediate",
            Attributes::new().be32(1, REGISTER).nested(2, data(value)),
        )
    }

    /// Stores the loaded value.
    pub fn set_meta(self, key: i32) -> Self {
        self.then(
            "meta",
            Attributes::new().be32(2, key as u32).be32(3, REGISTER),
        )
    }

    /// Stores the loaded value, and mends the Internet checksum at `checksum` in the same header.
    pub fn set_payload(self, base: i32, offset: u32, len: u32, checksum: Option<u32>) -> Self {
        let place = Attributes::new().be32(2, base as u32).be32(3, offset);
        let mut arguments = place.be32(4, len).be32(5, REGISTER);
        if let Some(at) = checksum {
            arguments = arguments
                .be32(6, libc::NFT_PAYLOAD_CSUM_INET as u32)
                .be32(7, at);
        }
        self.then("payload", arguments)
    }

    /// Counts in a counter object of the table.
    pub fn count(self, counter: &str) -> Self {
        self.then(
            "objref",
            Attributes::new().be32(1, COUNTER_OBJECT).text(2, counter),
        )
    }

    fn verdict(self, verdict: Attributes) -> Self {
        let arguments = Attributes::new().be32(1, libc::NFT_REG_VERDICT as u32);
        self.then(
            "immediate",
            arguments.nested(2, Attributes::new().nested(2, verdict)),
        )
    }

    pub fn accept(self) -> Self {
        self.verdict(Attributes::new().be32(1, libc::NF_ACCEPT as u32))
    }

    pub fn drop(self) -> Self {
        self.verdict(Attributes::new().be32(1, libc::NF_DROP as u32))
    }

    pub fn goto(self, chain: &str) -> Self {
        self.verdict(
            Attributes::new()
                .be32(1, libc::NFT_GOTO as u32)
                .text(2, chain),
        )
    }
}

/// Changes to one table, which take effect all at once or not at all.
#[derive(Debug)]
pub(crate) struct Transaction<'a> {
    family: u8,
    table: &'a str,
    requests: Vec<Request>,
}

impl<'a> Transaction<'a> {
    pub fn new(family: i32, table: &'a str) -> Self {
        Self {
            family: family as u8,
            table,
            requests: vec![Self::boundary(libc::NFNL_MSG_BATCH_BEGIN)],
        }
    }

    fn boundary(kind: i32) -> Request {
        let header = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
        Request::raw(kind as u16, 0, &header, Attributes::new())
    }

    /// Every message names its table in attribute 1.
    fn add(&mut self, kind: i32, flags: u16, rest: impl FnOnce(Attributes) -> Attributes) {
        let attributes = rest(Attributes::new().text(1, self.table));
        self.requests
            .push(request(kind, flags, self.family, attributes));
    }

    /// The table may exist already. An `owned` one can be changed only through this connection,
    /// and goes away with it (Linux 5.12).
    pub fn create_table(&mut self, owned: bool) {
        const OWNER: u32 = 2;
        let flags = if owned { OWNER } else { 0 };
        self.add(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE, |table| {
            table.be32(2, flags)
        });
    }

    pub fn delete_table(&mut self) {
        self.add(libc::NFT_MSG_DELTABLE, 0, |table| table);
    }

    /// One that exists already keeps its count.
    pub fn create_counter(&mut self, name: &str) {
        self.add(libc::NFT_MSG_NEWOBJ, NLM_F_CREATE, |object| {
            object
                .text(2, name)
                .be32(3, COUNTER_OBJECT)
                .nested(4, Attributes::new())
        });
    }

    pub fn create_chain(&mut self, name: &str) {
        self.add(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, |chain| {
            chain.text(3, name)
        });
    }

    /// A base chain that accepts what no rule drops.
    pub fn create_hook(&mut self, name: &str, hook: i32, priority: i32, device: Option<&str>) {
        let mut place = Attributes::new()
            .be32(1, hook as u32)
            .be32(2, priority as u32);
        if let Some(device) = device {
            place = place.text(3, device);
        }
        self.add(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, |chain| {
            chain.text(3, name).nested(4, place).text(7, "filter")
        });
    }

    pub fn delete_chain(&mut self, name: &str) {
        self.add(libc::NFT_MSG_DELCHAIN, 0, |chain| chain.text(3, name));
    }

    pub fn replace_rules(&mut self, chain: &str, rules: impl IntoIterator<Item = Rule>) {
        self.add(libc::NFT_MSG_DELRULE, 0, |all| all.text(2, chain));
        for rule in rules {
            self.add(libc::NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, |new| {
                new.text(2, chain).nested(4, rule.0)
            });
        }
    }

    /// A set of IPv4 or IPv6 addresses, by their length.
    pub fn create_address_set(&mut self, name: &str, len: u32) {
        // The kernel ignores the type; nft prints by it.
        let kind = if len == 4 { 7 } else { 8 };
        let id = self.requests.len() as u32;
        self.add(libc::NFT_MSG_NEWSET, NLM_F_CREATE, |set| {
            set.text(2, name).be32(4, kind).be32(5, len).be32(10, id)
        });
    }

    /// Makes a set of numbers of `len` bytes, or with `is_map` a map between them, if there is none
    /// yet; and replaces its keys and their values.
    pub fn fill_set<K: AsRef<[u8]>>(
        &mut self,
        name: &str,
        (len, is_map): (u32, bool),
        members: impl IntoIterator<Item = (K, Option<K>)>,
    ) {
        const INTEGER: u32 = 4;
        // So many fit in one attribute.
        const AT_ONCE: usize = 1024;
        let id = self.requests.len() as u32;
        self.add(libc::NFT_MSG_NEWSET, NLM_F_CREATE, |set| {
            let set = set.text(2, name).be32(4, INTEGER).be32(5, len).be32(10, id);
            match is_map {
                true => set
                    .be32(3, libc::NFT_SET_MAP as u32)
                    .be32(6, INTEGER)
                    .be32(7, len),
                false => set,
            }
        });
        self.add(libc::NFT_MSG_DELSETELEM, 0, |all| all.text(2, name));
        let members: Vec<_> = members.into_iter().collect();
        for members in members.chunks(AT_ONCE) {
            let elements = members
                .iter()
                .fold(Attributes::new(), |list, (key, value)| {
                    let mut element = Attributes::new().nested(1, data(key.as_ref()));
                    if let Some(value) = value {
                        element = element.nested(2, data(value.as_ref()));
                    }
                    list.nested(LIST_ELEMENT, element)
                });
            self.add(libc::NFT_MSG_NEWSETELEM, NLM_F_CREATE, |list| {
                list.text(2, name).nested(3, elements)
            });
        }
    }

    pub fn delete_set(&mut self, name: &str) {
        self.add(libc::NFT_MSG_DELSET, 0, |set| set.text(2, name));
    }

    pub fn set_member(&mut self, set: &str, address: IpAddr, present: bool) {
        let (kind, flags) = match present {
            true => (libc::NFT_MSG_NEWSETELEM, NLM_F_CREATE),
            false => (libc::NFT_MSG_DELSETELEM, 0),
        };
        let element = Attributes::new().nested(1, data(&octets(address)));
        self.add(kind, flags, |list| {
            list.text(2, set)
                .nested(3, Attributes::new().nested(LIST_ELEMENT, element))
        });
    }

    pub fn commit(mut self, connection: &mut Connection) -> Result<(), Refusal> {
        self.requests.push(Self::boundary(libc::NFNL_MSG_BATCH_END));
        connection.transact(&self.requests)
    }
}

fn request(kind: i32, flags: u16, family: u8, attributes: Attributes) -> Request {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
    Request::raw(kind, flags, &[family, 0, 0, 0], attributes)
}

/// The first `N` bytes of an attribute in the answer to a query, found by the path to it.
fn fetch<const N: usize>(
    connection: &mut Connection,
    query: Request,
    path: &[u16],
) -> Option<[u8; N]> {
    let mut found = None;
    let answered = connection.query(query, |message| {
        let attributes = message.payload.get(4..);
        let value = path
            .iter()
            .fold(attributes, |outer, kind| attribute(outer?, 0, *kind));
        found = value.and_then(<[u8]>::first_chunk).copied();
    });
    answered.ok().and(found)
}

/// A number that changes whenever anyone changes any rule in the namespace.
pub(crate) fn generation(connection: &mut Connection) -> Option<u32> {
    let query = request(libc::NFT_MSG_GETGEN, 0, 0, Attributes::new());
    fetch(connection, query, &[1]).map(u32::from_be_bytes)
}

pub(crate) fn counted_packets(
    connection: &mut Connection,
    family: i32,
    table: &str,
    counter: &str,
) -> Option<u64> {
    let name = Attributes::new()
        .text(1, table)
        .text(2, counter)
        .be32(3, COUNTER_OBJECT);
    let query = request(libc::NFT_MSG_GETOBJ, 0, family as u8, name);
    fetch(connection, query, &[4, 2]).map(u64::from_be_bytes)
}
