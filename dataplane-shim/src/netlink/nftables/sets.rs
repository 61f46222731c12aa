//! Sets that nft knows the types of, so that it can list them and load its listing again.

use std::collections::BTreeSet;

use ipnet::Ipv6Net;
use netlink_packet_core::NLM_F_CREATE;

use super::{Attributes, LIST_ELEMENT, Transaction, data};

const INTEGER: u32 = 4;
const IPV6_ADDRESS: u32 = 8;
const INTERFACE_NAME: u32 = 41;
/// Of each.
const LEN: u32 = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Set {
    Links(BTreeSet<String>),
    /// In order, and none within another.
    Prefixes(Vec<Ipv6Net>),
    /// The same, for an address at this offset of a packet in a tunnel. To nft that is a number.
    InnerPrefixes(u32, Vec<Ipv6Net>),
    /// A link's name and an address, in two registers (Linux 5.6). A link's prefixes are disjoint.
    PrefixesByLink(Vec<(String, Ipv6Net)>),
}

fn padded(name: &str) -> Vec<u8> {
    let bytes = name.bytes().chain(std::iter::repeat(0));
    bytes.take(LEN as usize).collect()
}

/// One of the notes that nft keeps with a set, and that the kernel only stores.
fn note(kind: u8, value: &[u8]) -> Vec<u8> {
    [&[kind, value.len() as u8], value].concat()
}

fn number(kind: u8, value: u32) -> Vec<u8> {
    note(kind, &value.to_ne_bytes())
}

impl Set {
    pub fn prefixes(all: impl IntoIterator<Item = Ipv6Net>) -> Self {
        Self::Prefixes(Ipv6Net::aggregate(&all.into_iter().collect()))
    }

    /// As [`Self::prefixes`], but neighbours are not joined, so that each can be removed by itself.
    pub fn apart(all: impl IntoIterator<Item = Ipv6Net>) -> Self {
        let mut all = Vec::from_iter(all);
        all.sort_unstable();
        all.dedup_by(|later, earlier| earlier.contains(&*later));
        Self::Prefixes(all)
    }

    pub fn inner_prefixes(at: u32, all: impl IntoIterator<Item = Ipv6Net>) -> Self {
        Self::InnerPrefixes(at, Ipv6Net::aggregate(&all.into_iter().collect()))
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Links(all) => all.is_empty(),
            Self::Prefixes(all) | Self::InnerPrefixes(_, all) => all.is_empty(),
            Self::PrefixesByLink(all) => all.is_empty(),
        }
    }

    fn describe(&self, set: Attributes) -> Attributes {
        const CONCATENATED: u32 = 0x80;
        const INTERVAL: u32 = libc::NFT_SET_INTERVAL as u32;
        match self {
            Self::Links(_) => {
                // The key is in host order. Without this, names are listed as empty.
                let order = number(0, 1);
                set.be32(4, INTERFACE_NAME).be32(5, LEN).bytes(13, &order)
            }
            Self::InnerPrefixes(at, _) => {
                // The key is in network order, and its type is that of `@th,AT,128`.
                let place = [(0, 0), (1, 0), (2, 3), (3, 8 * at), (4, 8 * LEN)];
                let place = place.map(|(kind, value)| number(kind, value)).concat();
                let payload = [number(0, 7), note(1, &place)].concat();
                let notes = [number(0, 2), note(3, &payload)].concat();
                (set.be32(3, INTERVAL).be32(4, INTEGER).be32(5, LEN)).bytes(13, &notes)
            }
            Self::Prefixes(_) => set.be32(3, INTERVAL).be32(4, IPV6_ADDRESS).be32(5, LEN),
            Self::PrefixesByLink(_) => {
                let field = || Attributes::new().be32(1, LEN);
                let fields = Attributes::new().nested(LIST_ELEMENT, field());
                let fields = fields.nested(LIST_ELEMENT, field());
                set.be32(3, INTERVAL | CONCATENATED)
                    .be32(4, INTERFACE_NAME << 6 | IPV6_ADDRESS)
                    .be32(5, 2 * LEN)
                    .nested(9, Attributes::new().nested(2, fields))
            }
        }
    }

    fn elements(&self) -> Vec<Attributes> {
        let key = |bytes: &[u8]| Attributes::new().nested(1, data(bytes));
        match self {
            Self::Links(all) => all.iter().map(|name| key(&padded(name))).collect(),
            Self::Prefixes(all) | Self::InnerPrefixes(_, all) => {
                let edges = all.iter().flat_map(|prefix| {
                    // An interval is its first address, and the one after its last if there is one.
                    let end = prefix.broadcast().to_bits().checked_add(1).map(|end| {
                        key(&end.to_be_bytes()).be32(3, libc::NFT_SET_ELEM_INTERVAL_END as u32)
                    });
                    std::iter::once(key(&prefix.network().octets())).chain(end)
                });
                edges.collect()
            }
            Self::PrefixesByLink(all) => {
                let elements = all.iter().map(|(link, prefix)| {
                    let [first, last] = [prefix.network(), prefix.broadcast()]
                        .map(|address| [padded(link), address.octets().into()].concat());
                    key(&first).nested(10, data(&last))
                });
                elements.collect()
            }
        }
    }
}

impl Transaction<'_> {
    /// Adds a prefix to a set of them or removes it, in `set` too. It returns false, and does
    /// neither, if that would take more than changing one element.
    pub fn amend_set(&mut self, name: &str, set: &mut Set, prefix: Ipv6Net, add: bool) -> bool {
        let Set::Prefixes(all) = set else {
            return false;
        };
        let overlaps = |it: &Ipv6Net| it.contains(&prefix) || prefix.contains(it);
        let (kind, flags) = match all.binary_search(&prefix) {
            Err(at) if add && !all[at.saturating_sub(1)..].iter().take(2).any(overlaps) => {
                all.insert(at, prefix);
                (libc::NFT_MSG_NEWSETELEM, NLM_F_CREATE)
            }
            Ok(at) if !add => {
                all.remove(at);
                (libc::NFT_MSG_DELSETELEM, 0)
            }
            _ => return false,
        };
        let list = (Set::Prefixes(vec![prefix]).elements().into_iter())
            .fold(Attributes::new(), |list, it| list.nested(LIST_ELEMENT, it));
        self.add(kind, flags, |it| it.text(2, name).nested(3, list));
        true
    }

    /// Makes the set if there is none yet, and replaces its elements.
    pub fn write_set(&mut self, name: &str, set: &Set) {
        // So many fit in one attribute. It is even, since an interval's two ends go together.
        const AT_ONCE: usize = 512;
        let id = self.requests.len() as u32;
        self.add(libc::NFT_MSG_NEWSET, NLM_F_CREATE, |new| {
            set.describe(new.text(2, name).be32(10, id))
        });
        self.add(libc::NFT_MSG_DELSETELEM, 0, |all| all.text(2, name));
        for elements in set.elements().chunks(AT_ONCE) {
            let list = (elements.iter().cloned())
                .fold(Attributes::new(), |list, it| list.nested(LIST_ELEMENT, it));
            self.add(libc::NFT_MSG_NEWSETELEM, NLM_F_CREATE, |new| {
                new.text(2, name).nested(3, list)
            });
        }
    }
}
