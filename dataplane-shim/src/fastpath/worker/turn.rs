//! An input's turn in a worker's round. All get the same work, however few frames that is.
//!
//! Frames are forwarded straight from their ring. Two things make them wait in a [`Backlog`]: a GSO
//! frame with too many segments for one turn, and a long queue in a ring that customers share.

use packet_engine::{Arrival, Batch, DropCounters, DropReason, HEADROOM, Packet, PortId, VrfId};
use packet_io::{BATCH, Tun};

use super::backlog::{Backlog, Forward, Queued, segments};
use super::lanes::Lanes;
use super::rings::Ring;
use crate::fastpath::trace::{Source, Watch};

/// The work of a turn, in ordinary packets.
const QUANTUM: usize = BATCH;
/// A frame with more is cut up over several turns. 64 KB of TCP's smallest usual segments are fewer.
const MOST_SEGMENTS: usize = 128;
/// With this much work waiting, a shared ring is sorted by customer.
const LONG_QUEUE: usize = 1024;
/// How many frames and bytes are sorted in a turn. That is cheap beside forwarding, so the ring has
/// room for everyone until it is offered many times what the worker can forward.
const SORTED: (usize, usize) = (2048, 4 << 20);

/// Work beyond a turn's budget, which the next turns pay for.
#[derive(Default)]
pub(super) struct Debt(usize);

impl Debt {
    /// What may be done in this turn. Each call is to be followed by one of [`Self::settle`].
    #[inline]
    pub fn budget(&self) -> usize {
        QUANTUM.saturating_sub(self.0)
    }

    #[inline]
    pub fn settle(&mut self, work: usize) {
        self.0 = (self.0 + work).saturating_sub(QUANTUM);
    }
}

/// What an input keeps from one turn to the next.
#[derive(Default)]
pub(in crate::fastpath) struct Share {
    debt: Debt,
    backlog: Option<Box<Backlog>>,
}

/// What a turn has taken from its ring.
#[derive(Default)]
pub(super) struct Received {
    pub frames: usize,
    pub bytes: usize,
    /// The input needs another turn, whether or not more frames come.
    pub has_more: bool,
}

pub(super) struct Turn<'a, 'b, S> {
    pub batch: &'a mut Batch<'b, S>,
    pub worker: usize,
    /// Whose turn it is.
    pub port: PortId,
    pub lanes: &'a mut Lanes,
    pub drops: &'a DropCounters,
    /// For a frame that must stay as it is until its last segment has left.
    pub copy: &'a mut Vec<u8>,
}

impl<S: Watch> Turn<'_, '_, S> {
    #[inline]
    pub fn run(&mut self, port: PortId, mut ring: impl Ring, share: &mut Share) -> Received {
        self.port = port;
        let (budget, mut received) = (share.debt.budget(), Received::default());
        let work = match &mut share.backlog {
            _ if budget == 0 => 0,
            None => self.forward_from(&mut ring, budget, &mut share.backlog, &mut received),
            Some(backlog) => {
                self.sort(&mut ring, backlog, &mut received);
                let work = backlog.serve(budget, self);
                share.backlog.take_if(|it| it.is_empty());
                work
            }
        };
        self.lanes.drain(self.batch);
        share.debt.settle(work + self.batch.take_extra_work());
        received.has_more =
            received.frames > 0 || work > 0 || budget == 0 || share.backlog.is_some();
        received
    }

    /// The turn of the router's own packets in a VRF.
    pub fn run_host_link(
        &mut self,
        vrf: VrfId,
        tun: &Tun,
        debt: &mut Debt,
        buffer: &mut [u8],
    ) -> Received {
        let mut work = 0;
        while work < debt.budget()
            && let Some(len) = tun.read(&mut buffer[HEADROOM..])
        {
            let buffer = &mut buffer[..HEADROOM + len];
            self.batch.sink().begin(Source::Host, &buffer[HEADROOM..]);
            self.batch.originate(vrf, Packet::new(buffer, HEADROOM));
            self.lanes.end_packet(self.batch);
            work += 1 + self.batch.take_extra_work();
        }
        self.lanes.drain(self.batch);
        let has_more = work >= debt.budget();
        debt.settle(work);
        Received {
            has_more,
            ..Received::default()
        }
    }

    /// Returns the work done.
    #[inline]
    fn forward_from(
        &mut self,
        ring: &mut impl Ring,
        budget: usize,
        backlog: &mut Option<Box<Backlog>>,
        received: &mut Received,
    ) -> usize {
        let mut work = 0;
        self.batch.look_ahead(self.port, ring.peek(budget));
        received.frames = ring.receive(budget, |frame| {
            let Some((buffer, start, arrival)) = frame else {
                self.drops.count(DropReason::RingOverrun, 1);
                return true;
            };
            let content = &buffer[start..];
            received.bytes += content.len();
            if backlog.is_some() || segments(content.len(), &arrival) > MOST_SEGMENTS {
                self.queue(backlog.get_or_insert_default(), content, arrival);
                return false;
            }
            work += self.take(buffer, start, arrival);
            work < budget
        });
        if work >= budget
            && ring.holds(LONG_QUEUE * received.frames / work)
            && self.batch.is_shared(self.port)
        {
            backlog.get_or_insert_default();
        }
        work
    }

    /// Gives the engine a frame, and returns the work done.
    #[inline]
    fn take(&mut self, buffer: &mut [u8], start: usize, arrival: Arrival) -> usize {
        let source = Source::Port(self.port, arrival.tag);
        self.batch.sink().begin(source, &buffer[start..]);
        (self.batch).take(self.port, Packet::new(buffer, start), arrival);
        self.lanes.end_packet(self.batch);
        1 + self.batch.take_extra_work()
    }

    #[inline(never)]
    fn sort(&mut self, ring: &mut impl Ring, backlog: &mut Backlog, received: &mut Received) {
        // One customer's excess is cheaper for the kernel to drop. Its ring only must not seem jammed.
        let is_shared = self.batch.is_shared(self.port);
        let (frames, bytes) = if is_shared { SORTED } else { (1, 0) };
        received.frames = ring.receive(frames, |frame| {
            match frame {
                Some((buffer, start, arrival)) => {
                    received.bytes += buffer.len() - start;
                    self.queue(backlog, &buffer[start..], arrival);
                }
                None => self.drops.count(DropReason::RingOverrun, 1),
            }
            received.bytes < bytes
        });
    }

    #[inline(never)]
    fn queue(&mut self, backlog: &mut Backlog, frame: &[u8], arrival: Arrival) {
        let customer = self.batch.customer(self.port, arrival.tag, frame);
        if !backlog.push(customer, frame, arrival) {
            self.drops.count(DropReason::RingOverrun, 1);
        }
    }
}

impl<S: Watch> Forward for Turn<'_, '_, S> {
    fn look_ahead<'f>(&mut self, frames: impl Iterator<Item = &'f [u8]>) {
        self.batch.look_ahead(self.port, frames);
    }

    fn forward(&mut self, frame: &mut Queued, budget: usize) -> (usize, bool) {
        let arrival = frame.arrival;
        if segments(frame.frame().len(), &arrival) <= MOST_SEGMENTS {
            return (self.take(&mut frame.buffer, HEADROOM, arrival), true);
        }
        let part = frame.done..frame.done + budget;
        frame.done = part.end;
        let source = Source::Port(self.port, arrival.tag);
        self.batch.sink().begin(source, frame.frame());
        let copy = Packet::assemble(self.copy, &[frame.frame()]);
        let has_rest = self.batch.take_segments(self.port, copy, arrival, part);
        self.lanes.end_packet(self.batch);
        (1 + self.batch.take_extra_work(), !has_rest)
    }
}
