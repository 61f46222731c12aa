//! End.AN.NF: the outer headers wait here while the inner packet passes netfilter.
//!
//! The inner packet goes out with a ticket, which no rule can change, and whatever comes back with
//! that ticket gets those headers. A packet that does not come back was dropped by a rule.

mod fragments;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use self::fragments::{Datagrams, Fragment};
use crate::journey::{Fault, Journey};
use crate::onward::restore;
use crate::wire::{Family, ecn, extension};
use crate::{Batch, DropReason, FilterId, HEADROOM, Millis, Packet, Sink, Step};

/// netfilter answers at once, unless a rule queues the packet to a program.
const PATIENCE: Millis = 500;
/// The most packets that one worker has in netfilter, and so the queue that they need on return.
pub const MAX_IN_FILTER: usize = 4096;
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
    headers: Vec<u8>,
    journey: Journey,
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
        self.parked.is_empty() && self.sweep_at.is_none()
    }

    /// Returns whether the front one had not come back.
    fn retire(&mut self) -> bool {
        self.parked.pop_front().is_some_and(|parked| {
            self.first_ticket = self.first_ticket.wrapping_add(1);
            self.spare.push(parked.headers);
            !parked.answered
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
        journey: &Journey,
    ) -> Result<(), Fault> {
        let (protocol, offset) = extension::whole_payload(packet.bytes())?;
        let family = Family::of_protocol(protocol).ok_or(DropReason::UpperLayer)?;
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

        if self.engine.filtering.parked.len() >= MAX_IN_FILTER && self.engine.filtering.retire() {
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
            Some(fragment) if self.gather(admission, headers, &fragment, inner.bytes())? => {}
            Some(_) => return Ok(()),
        }
        let filtering = &mut self.engine.filtering;
        let mut kept = filtering.spare.pop().unwrap_or_default();
        kept.clear();
        kept.extend_from_slice(headers);
        filtering.sent = true;
        filtering.parked.push_back(Parked {
            filter,
            headers: kept,
            journey: journey.as_transit(),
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
        headers: &[u8],
        fragment: &Fragment,
        packet: &[u8],
    ) -> Result<bool, DropReason> {
        let shared = self.engine.filtering.datagrams.clone();
        let mut datagrams = shared.lock().unwrap_or_else(PoisonError::into_inner);
        let (filter, mark) = (admission.filter, admission.mark);
        let Some(all) = datagrams.add((filter, mark), headers, fragment, packet, self.now)? else {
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
        let filtering = &mut self.engine.filtering;
        let position = (ticket.wrapping_sub(filtering.first_ticket) & !ISSUED) as usize;
        // One that comes too late has been counted as dropped.
        let Some(parked) = filtering.parked.get_mut(position) else {
            return;
        };
        if ticket & ISSUED == 0
            || parked.filter != filter
            || Family::of_packet(packet.bytes()) != Some(parked.family)
        {
            return;
        }
        parked.answered = true;
        let (journey, family) = (parked.journey, parked.family);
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
            Ok(()) => self.forward(packet, journey),
            Err(reason) => self.count_drop(reason),
        }
    }

    /// Forgets the packets that have come back, and gives up on those that have not in time.
    pub(crate) fn settle_filtering(&mut self) {
        const SWEEP_EVERY: Millis = 100;
        let (filtering, drops, now) = (&mut self.engine.filtering, &self.engine.drops, self.now);
        while let Some(front) = filtering.parked.front()
            && (front.answered || now >= front.since + PATIENCE)
        {
            drops.count(DropReason::Netfilter, filtering.retire().into());
        }
        if filtering.sweep_at.is_some_and(|at| at <= now) {
            let mut datagrams =
                (filtering.datagrams.lock()).unwrap_or_else(PoisonError::into_inner);
            drops.count(DropReason::Incomplete, datagrams.expire(now) as u64);
            filtering.sweep_at = (!datagrams.is_empty()).then_some(now + SWEEP_EVERY);
        }
    }
}
