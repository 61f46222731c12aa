//! A worker's share of a port's packet sockets: a queue, and while the port is busy a ring too.
//!
//! The kernel gives each frame to one of the two. While the traffic moves from one to the other, a
//! frame is taken from the new one only if the old one was found empty after that frame had come.
//! So no frame overtakes an earlier one.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc;

use packet_engine::{Meter, Millis, PortId};
use packet_io::{BATCH, Queue, Receiver};

use super::rings::{PacketQueue, PacketRing};
use super::turn::{Received, Share, Turn};
use super::{Buffers, Need, Needs};
use crate::fastpath::trace::Watch;

/// A queue that gets so many frames in so many milliseconds asks for a ring.
const BUSY: (usize, Millis) = (256, 100);
/// The kernel's memory that the waiting frames of a worker's queues share.
const QUEUE_POOL: usize = 128 << 20;
const SHORTEST_QUEUE: usize = 512 << 10;

/// The steps by which a port's traffic moves, in their order.
pub(in crate::fastpath) enum Handover {
    /// Frames are about to come to this ring.
    ToRing(Receiver),
    /// No more come to the queue.
    RingHasAll,
    /// Frames are about to come to the queue.
    ToQueue,
    /// No more come to the ring, which is sent back once it is empty.
    QueueHasAll(mpsc::Sender<Receiver>),
}

enum Phase {
    Steady,
    ToRing { has_all: bool },
    ToQueue(Option<mpsc::Sender<Receiver>>),
}

/// Where a turn's frames come from, and how many at most.
enum Side {
    Queue(usize),
    Ring(usize),
}

pub(in crate::fastpath) struct PacketInput {
    pub(super) port: PortId,
    queue: Queue,
    /// It may have frames. Unlike a ring, it takes a system call to find out.
    is_queue_ready: bool,
    ring: Option<Receiver>,
    phase: Phase,
    received: Meter,
    share: Share,
    /// The queue's frames since then.
    recent: (usize, Millis),
}

impl PacketInput {
    pub fn new(port: PortId, queue: Queue, received: Meter) -> Self {
        Self {
            port,
            queue,
            is_queue_ready: true,
            ring: None,
            phase: Phase::Steady,
            received,
            share: Share::default(),
            recent: (0, 0),
        }
    }

    pub(super) fn descriptors(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [
            Some(self.queue.as_fd()),
            self.ring.as_ref().map(AsFd::as_fd),
        ]
    }

    /// One of its descriptors is readable or in error.
    pub(super) fn note(&mut self, position: usize, has_error: bool) {
        self.is_queue_ready |= position == 0;
        match &self.ring {
            // The queue's next read would take its error, but a handover may put that off.
            Some(_) if has_error && position == 0 => self.queue.clear_error(),
            Some(ring) if has_error => ring.clear_error(),
            _ => {}
        }
    }

    pub(super) fn hand_over(&mut self, step: Handover) {
        self.phase = match step {
            Handover::ToRing(ring) => {
                self.ring = Some(ring);
                Phase::ToRing { has_all: false }
            }
            Handover::RingHasAll => Phase::ToRing { has_all: true },
            Handover::ToQueue => Phase::ToQueue(None),
            Handover::QueueHasAll(back) => Phase::ToQueue(Some(back)),
        };
    }

    /// Whether its ring has served its time, and is empty.
    #[inline]
    pub(super) fn has_spent_ring(&self) -> bool {
        matches!(self.phase, Phase::ToQueue(Some(_))) && !self.ring.as_ref().is_some_and(has_frames)
    }

    pub(super) fn return_ring(&mut self) {
        let phase = std::mem::replace(&mut self.phase, Phase::Steady);
        if let (Phase::ToQueue(Some(back)), Some(ring)) = (phase, self.ring.take()) {
            let _ = back.send(ring);
        }
    }

    #[inline]
    fn side(&mut self) -> Side {
        let (all, is_ready) = (usize::MAX, self.is_queue_ready);
        match (&self.ring, &self.phase) {
            (None, _) => Side::Queue(if is_ready { all } else { 0 }),
            (Some(_), Phase::Steady) if is_ready => Side::Queue(all),
            (Some(_), Phase::Steady) => Side::Ring(all),
            (Some(ring), &Phase::ToRing { has_all }) => {
                let seen = ring.peek(BATCH).count();
                if self.queue.waiting_bytes() > 0 {
                    return Side::Queue(all);
                }
                if has_all {
                    self.phase = Phase::Steady;
                }
                Side::Ring(seen)
            }
            (Some(ring), Phase::ToQueue(_)) => {
                let seen = usize::from(self.queue.waiting_bytes() > 0);
                match has_frames(ring) {
                    true => Side::Ring(all),
                    false => Side::Queue(seen),
                }
            }
        }
    }

    /// `rivals` is how many inputs have frames, with this one.
    #[inline]
    pub(super) fn take_turn<S: Watch>(
        &mut self,
        turn: &mut Turn<'_, '_, S>,
        buffers: &mut Buffers,
        (now, rivals, needs): (Millis, usize, &Needs),
    ) -> Received {
        let taken = match (self.side(), &mut self.ring) {
            (Side::Ring(most), Some(receiver)) => {
                let ring = PacketRing {
                    receiver,
                    large: &mut buffers.large_frame,
                    most,
                };
                turn.run(self.port, ring, &mut self.share)
            }
            (Side::Queue(most) | Side::Ring(most), _) => {
                let queue = PacketQueue {
                    queue: &mut self.queue,
                    buffer: &mut buffers.queued_frames,
                    is_ready: &mut self.is_queue_ready,
                    most,
                };
                let mut taken = turn.run(self.port, queue, &mut self.share);
                if self.ring.is_some() {
                    // The ring has the next turn, whatever else comes to the queue.
                    self.is_queue_ready = false;
                    taken.has_more |= !matches!(self.phase, Phase::ToQueue(_));
                }
                self.follow_load(taken.frames, now, rivals, needs);
                taken
            }
        };
        self.received.count(turn.worker, taken.frames, taken.bytes);
        taken
    }

    fn follow_load(&mut self, frames: usize, now: Millis, rivals: usize, needs: &Needs) {
        let share = match self.is_queue_ready {
            true => QUEUE_POOL / rivals.next_power_of_two(),
            false => Queue::LIMIT,
        };
        // The old limit does no harm.
        let _ = (self.queue).set_limit(share.clamp(SHORTEST_QUEUE, Queue::LIMIT));
        if now >= self.recent.1 + BUSY.1 {
            self.recent = (0, now);
        }
        let before = self.recent.0;
        self.recent.0 += frames;
        if before < BUSY.0 && self.recent.0 >= BUSY.0 && self.ring.is_none() {
            needs.tell(self.port, Need::Rings);
        }
    }
}

/// Another CPU may still be filling the first slots when a later one is ready.
fn has_frames(ring: &Receiver) -> bool {
    (0..8).any(|before| ring.holds(before))
}
