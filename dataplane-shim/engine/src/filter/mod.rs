//! End.AN.NF: the outer headers wait here while the inner packet passes netfilter.
//!
//! The inner packet goes out with a ticket, which no rule can change, and whatever comes back with
//! that ticket gets those headers. A packet that does not come back was dropped by a rule.

mod fragments;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use self::fragments::{Datagrams, Fragment};
use crate::engine::Quota;
use crate::meta::{Fault, PacketMeta};
use crate::onward::restore;
use crate::wire::{Family, ecn, extension};
use crate::{Batch, DropReason, FilterId, HEADROOM, Millis, Packet, Sink, Step, flow};

/// netfilter answers at once, unless a rule queues the packet to a program.
const PATIENCE: Millis = 500;
/// The most packets that one worker has in netfilter for one customer, and so the queue that they
/// need on return.
pub const MAX_IN_FILTER: usize = 4096;
/// What the trip through the kernel costs, in ordinary packets.
const TRIP_WORK: usize = 2;
/// The kernel forwards no packet with less.
const LEAST_HOP_LIMIT: u8 = 2;

/// Set in every ticket, so that what no one gave a ticket has none.
const ISSUED: u32 = 1 << 31;

/// What goes with a packet into netfilter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub filter: FilterId,
    pub mark: u32,
    /// To be given to [`Batch::resume`] with each packet that comes of this one.
    pub ticket: u32,
}

#[derive(Debug)]
struct Parked {
    filter: FilterId,
    /// By the service, and the last segment.
    customer: u64,
    headers: Vec<u8>,
    meta: PacketMeta,
    family: Family,
    /// The inner packet's, if it had to be raised for the trip.
    hop_limit: Option<u8>,
    since: Millis,
    answered: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Filtering {
    parked: VecDeque<Parked>,
    /// Of the front one.
    first_ticket: u32,
    /// With their tickets, those that a rule has queued for so long that others' packets have
    /// pushed them out of `parked`.
    overtaken: VecDeque<(u32, Parked)>,
    /// Counts the packets in both.
    room: Quota<{ 2 * MAX_IN_FILTER }>,
    spare: Vec<Vec<u8>>,
    /// Something has gone in since [`Batch::expects_returns`] was last asked.
    sent: bool,
    /// Shared by the workers, since a datagram's fragments may come by different links.
    datagrams: Arc<Mutex<Datagrams>>,
    /// When to look for datagrams that stay incomplete, while this worker knows of any.
    sweep_at: Option<Millis>,
}

impl Filtering {
    pub fn sibling(&self) -> Self {
        Self {
            datagrams: self.datagrams.clone(),
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.parked.is_empty() && self.overtaken.is_empty() && self.sweep_at.is_none()
    }

    fn pop_front(&mut self) -> Option<(u32, Parked)> {
        let (ticket, parked) = (self.first_ticket, self.parked.pop_front()?);
        self.first_ticket = ticket.wrapping_add(1);
        Some((ticket, parked))
    }

    /// Returns whether it had not come back.
    fn retire(&mut self, parked: Parked) -> bool {
        self.room.give_back(parked.customer, 1);
        self.spare.push(parked.headers);
        !parked.answered
    }

    /// Returns whether a packet had to be given up for that.
    fn make_room(&mut self) -> bool {
        if self.parked.len() < MAX_IN_FILTER {
            return false;
        }
        match self.pop_front() {
            Some(front) if !front.1.answered && self.room.allows(front.1.customer, 1) => {
                self.overtaken.push_back(front);
                false
            }
            front => front.is_some_and(|(_, parked)| self.retire(parked)),
        }
    }

    fn find(&mut self, ticket: u32) -> Option<&mut Parked> {
        let after = |first: u32, ticket: u32| ticket.wrapping_sub(first) & !ISSUED;
        let position = after(self.first_ticket, ticket) as usize;
        self.parked.get_mut(position).or_else(|| {
            let (overtaken, first) = (&mut self.overtaken, self.first_ticket);
            let found =
                overtaken.binary_search_by_key(&after(first, ticket), |it| after(first, it.0));
            Some(&mut overtaken.get_mut(found.ok()?)?.1)
        })
    }
}

impl<S: Sink> Batch<'_, S> {
    /// Takes a packet that has had End's work.
    pub(crate) fn hand_to_netfilter(
        &mut self,
        filter: FilterId,
        mark: u32,
        packet: &mut Packet<'_>,
        meta: &PacketMeta,
    ) -> Result<(), Fault> {
        let (protocol, offset) = extension::whole_payload(packet.bytes())?;
        let family = Family::of_protocol(protocol).ok_or(DropReason::UpperLayer)?;
        let service = flow::mix(
            self.engine.seed,
            u64::from(filter.0) << 32 | u64::from(mark),
        );
        let customer = flow::mix_address(service, extension::payload(packet.bytes())?.destination);
        let parts = packet.bytes_mut().split_at_mut_checked(offset);
        let (headers, inner) = parts.ok_or(DropReason::Truncated)?;
        if headers.len() > HEADROOM {
            return Err(DropReason::BadExtensionHeader.into());
        }
        let mut inner = Packet::new(inner, 0);
        family.check(&mut inner)?;
        let fragment = Fragment::of(family, inner.bytes())?;
        if fragment.is_some() {
            // They all leave with the outer header of the last to come.
            ecn::into_packet(
                Family::V6.traffic_class(headers)?,
                family,
                inner.bytes_mut(),
            )?;
        }
        let hop_limit = Some(family.hop_limit(inner.bytes())?).filter(|it| *it < LEAST_HOP_LIMIT);
        if hop_limit.is_some() {
            family.set_hop_limit(inner.bytes_mut(), LEAST_HOP_LIMIT)?;
        }

        self.extra_work += TRIP_WORK;
        if self.engine.filtering.make_room() {
            self.engine.drops.count(DropReason::Netfilter, 1);
        }
        let filtering = &self.engine.filtering;
        let admission = Admission {
            filter,
            mark,
            ticket: (filtering.first_ticket).wrapping_add(filtering.parked.len() as u32) | ISSUED,
        };
        self.note(|| Step::Netfilter { mark });
        match fragment.filter(|_| !S::DRY) {
            None if self.sink.filter(admission, inner.bytes()) => {}
            None => return Err(DropReason::NetfilterUnreachable.into()),
            Some(fragment)
                if self.gather(admission, customer, headers, &fragment, inner.bytes())? => {}
            Some(_) => return Ok(()),
        }
        let filtering = &mut self.engine.filtering;
        let mut kept = filtering.spare.pop().unwrap_or_default();
        kept.clear();
        kept.extend_from_slice(headers);
        filtering.sent = true;
        filtering.room.take(customer, 1);
        filtering.parked.push_back(Parked {
            filter,
            customer,
            headers: kept,
            meta: meta.as_transit(),
            family,
            hop_limit,
            since: self.now,
            answered: false,
        });
        Ok(())
    }

    /// Keeps a fragment until its datagram is whole, and then hands all of them over at once.
    /// Returns whether it has. Connection tracking would otherwise join the fragments of two chains
    /// whose inner addresses and identifications are alike.
    #[cold]
    fn gather(
        &mut self,
        admission: Admission,
        customer: u64,
        headers: &[u8],
        fragment: &Fragment,
        packet: &[u8],
    ) -> Result<bool, DropReason> {
        let shared = self.engine.filtering.datagrams.clone();
        let mut datagrams = shared.lock().unwrap_or_else(PoisonError::into_inner);
        let (filter, mark) = (admission.filter, admission.mark);
        let Some(all) = datagrams.add(
            (filter, mark),
            customer,
            headers,
            fragment,
            packet,
            self.now,
        )?
        else {
            self.engine.filtering.sweep_at.get_or_insert(self.now);
            self.note(|| Step::AwaitFragments);
            return Ok(false);
        };
        // Under the lock, so that no other worker's fragments come between them.
        match all.iter().all(|packet| self.sink.filter(admission, packet)) {
            true => Ok(true),
            false => Err(DropReason::NetfilterUnreachable),
        }
    }

    /// Whether anything has gone into netfilter since the last call.
    #[inline]
    pub fn expects_returns(&mut self) -> bool {
        std::mem::take(&mut self.engine.filtering.sent)
    }

    /// Takes an IP packet that has passed netfilter. All that has must be taken before the next
    /// batch is opened, which ends the wait of those that were answered.
    pub fn resume(&mut self, filter: FilterId, ticket: u32, mut packet: Packet<'_>) {
        // One that comes too late has been counted as dropped.
        let Some(parked) = self.engine.filtering.find(ticket) else {
            return;
        };
        if ticket & ISSUED == 0
            || parked.filter != filter
            || Family::of_packet(packet.bytes()) != Some(parked.family)
        {
            return;
        }
        parked.answered = true;
        let (meta, family) = (parked.meta, parked.family);
        let restored = family.check(&mut packet).and_then(|()| {
            if let Some(hop_limit) = parked.hop_limit
                && family.hop_limit(packet.bytes())? == LEAST_HOP_LIMIT
            {
                family.set_hop_limit(packet.bytes_mut(), hop_limit)?;
            }
            restore(&parked.headers, &mut packet)
        });
        self.silent = false;
        self.note(|| Step::Passed);
        match restored {
            Ok(()) => self.forward(packet, meta),
            Err(reason) => self.count_drop(reason),
        }
    }

    /// Forgets the packets that have come back, and gives up on those that have not in time.
    pub(crate) fn settle_filtering(&mut self) {
        const SWEEP_EVERY: Millis = 100;
        let (filtering, drops, now) = (&mut self.engine.filtering, &self.engine.drops, self.now);
        let is_settled = |it: &Parked| it.answered || now >= it.since + PATIENCE;
        while let Some((_, parked)) = filtering.overtaken.pop_front_if(|it| is_settled(&it.1)) {
            drops.count(DropReason::Netfilter, filtering.retire(parked).into());
        }
        while filtering.parked.front().is_some_and(is_settled)
            && let Some((_, parked)) = filtering.pop_front()
        {
            drops.count(DropReason::Netfilter, filtering.retire(parked).into());
        }
        if filtering.sweep_at.is_some_and(|at| at <= now) {
            let mut datagrams =
                (filtering.datagrams.lock()).unwrap_or_else(PoisonError::into_inner);
            drops.count(DropReason::Incomplete, datagrams.expire(now) as u64);
            filtering.sweep_at = (!datagrams.is_empty()).then_some(now + SWEEP_EVERY);
        }
    }
}
