//! Collects the fragments of inner datagrams, each chain's by themselves. It joins none.

use std::collections::HashMap;
use std::ops::Range;

use crate::engine::Quota;
use crate::wire::extension::{Chain, fragment_position};
use crate::wire::{Family, Ipv4Header, Ipv6Header, protocol, tail, view};
use crate::{DropReason, FilterId, Millis};

const PATIENCE: Millis = 2000;
const MAX_FRAGMENTS: usize = 256;
/// For all datagrams together. One customer's can have half.
const MAX_BYTES: usize = 16 << 20;
/// What keeping a fragment costs besides its bytes and its key, roughly.
const OVERHEAD: usize = 256;

#[derive(Debug)]
pub(super) struct Fragment {
    /// The addresses, the identification and for IPv4 the protocol.
    name: Vec<u8>,
    covers: Range<usize>,
    is_last: bool,
}

impl Fragment {
    /// `None` for a packet that is whole.
    #[inline]
    pub fn of(family: Family, packet: &[u8]) -> Result<Option<Self>, DropReason> {
        let fragment = |name: &[&[u8]], offset: usize, headers: usize, more: bool| Self {
            name: name.concat(),
            covers: offset..offset + packet.len().saturating_sub(headers),
            is_last: !more,
        };
        if family == Family::V4 {
            let it = view::<Ipv4Header>(packet)?;
            return Ok(it.is_fragment().then(|| {
                let (id, position) = (it.identification.to_bytes(), it.fragment.get());
                fragment(
                    &[&it.source, &it.destination, &id, &[it.protocol]],
                    usize::from(position & Ipv4Header::OFFSET) * 8,
                    it.len(),
                    position & Ipv4Header::MORE_FRAGMENTS != 0,
                )
            }));
        }
        let (it, mut chain) = (view::<Ipv6Header>(packet)?, Chain::start(packet)?);
        while let Some(header) = chain.header(packet)? {
            if chain.protocol == protocol::FRAGMENT {
                let position = fragment_position(header)?;
                return Ok((position != 0).then(|| {
                    fragment(
                        &[&it.source, &it.destination, tail(header, 4)],
                        usize::from(position & !1),
                        chain.offset + header.len(),
                        position & 1 != 0,
                    )
                }));
            }
            chain.pass(header)?;
        }
        Ok(None)
    }
}

#[derive(Debug, Default)]
struct Datagram {
    customer: u64,
    since: Millis,
    cost: usize,
    /// Known from the last fragment.
    len: Option<usize>,
    /// In the order in which they came. No two overlap.
    fragments: Vec<(Range<usize>, Vec<u8>)>,
}

impl Datagram {
    fn admits(&self, new: &Fragment) -> bool {
        let fits = |old: &Range<usize>| {
            old.end <= new.covers.start || (!new.is_last && new.covers.end <= old.start)
        };
        !new.covers.is_empty()
            && self.fragments.len() < MAX_FRAGMENTS
            && self.len.is_none_or(|len| new.covers.end < len)
            && self.fragments.iter().all(|(old, _)| fits(old))
    }
}

/// The filter and the mark; and the outer addresses and headers, with the fragment's name.
type Key = ((FilterId, u32), Vec<u8>);

#[derive(Debug, Default)]
pub(super) struct Datagrams {
    /// Senders choose the keys, so the hash is keyed.
    incomplete: HashMap<Key, Datagram>,
    room: Quota<MAX_BYTES>,
}

impl Datagrams {
    pub fn is_empty(&self) -> bool {
        self.incomplete.is_empty()
    }

    /// Returns all of the datagram's fragments if this one completes it.
    pub fn add(
        &mut self,
        service: (FilterId, u32),
        customer: u64,
        outer: &[u8],
        fragment: &Fragment,
        packet: &[u8],
        now: Millis,
    ) -> Result<Option<Vec<Vec<u8>>>, DropReason> {
        let chain = tail(outer, Ipv6Header::SOURCE_AT);
        let key = (service, [chain, &fragment.name].concat());
        let cost = OVERHEAD + key.1.len() + packet.len();
        let known = self.incomplete.get(&key);
        if !self.room.allows(customer, cost)
            || !known.unwrap_or(&Datagram::default()).admits(fragment)
        {
            return Err(DropReason::Incomplete);
        }
        let mut datagram = self.incomplete.remove(&key).unwrap_or(Datagram {
            customer,
            since: now,
            ..Datagram::default()
        });
        datagram
            .fragments
            .push((fragment.covers.clone(), packet.into()));
        datagram.len = datagram
            .len
            .or(fragment.is_last.then_some(fragment.covers.end));
        datagram.cost += cost;
        self.room.take(datagram.customer, cost);
        let have: usize = datagram
            .fragments
            .iter()
            .map(|(covers, _)| covers.len())
            .sum();
        if datagram.len != Some(have) {
            self.incomplete.insert(key, datagram);
            return Ok(None);
        }
        self.room.give_back(datagram.customer, datagram.cost);
        Ok(Some(
            datagram.fragments.into_iter().map(|it| it.1).collect(),
        ))
    }

    /// Returns how many fragments it gave up on.
    pub fn expire(&mut self, now: Millis) -> usize {
        let late = self
            .incomplete
            .extract_if(|_, it| now >= it.since + PATIENCE);
        late.map(|(_, datagram)| {
            self.room.give_back(datagram.customer, datagram.cost);
            datagram.fragments.len()
        })
        .sum()
    }
}
