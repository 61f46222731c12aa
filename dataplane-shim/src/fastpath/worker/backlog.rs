//! Frames that have left their ring to wait for their turn, in one queue for each customer.
//!
//! The queues are served by deficit round robin, counted in work.

use std::collections::{HashMap, VecDeque};

use packet_engine::{Arrival, HEADROOM, Packet};

/// A customer may hold as much of this as is free, so one alone gets about what its ring holds.
const POOL: usize = 64 << 20;
/// What a frame counts for at least, which keeps the queues of small ones short.
const SMALLEST_SIZE: usize = 8 << 10;
/// The same for each of its segments.
const SEGMENT_SIZE: usize = 64;
/// Shorter turns would cost more than they even out.
const SHORTEST_TURN: usize = 16;
const SPARE_BUFFERS: usize = 256;

/// At least as many as the frame stands for.
#[inline]
pub(super) fn segments(len: usize, arrival: &Arrival) -> usize {
    let size = arrival.offload.segment_size;
    size.map_or(1, |size| len.div_ceil(size.get().into()))
}

pub(super) struct Queued {
    /// The frame, behind its headroom.
    pub buffer: Vec<u8>,
    pub arrival: Arrival,
    /// How many of its segments have been forwarded.
    pub done: usize,
    size: usize,
}

impl Queued {
    pub fn frame(&self) -> &[u8] {
        &self.buffer[HEADROOM..]
    }
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<Queued>,
    size: usize,
    /// By how much its last turn went too far.
    debt: usize,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// None is empty.
    queues: HashMap<u64, Queue>,
    /// Their customers, the next to be served first.
    turns: VecDeque<u64>,
    size: usize,
    spare: Vec<Vec<u8>>,
}

/// What [`Backlog::serve`] does with frames.
pub(super) trait Forward {
    /// Is shown the frames that it is about to be given.
    fn look_ahead<'f>(&mut self, frames: impl Iterator<Item = &'f [u8]>);
    /// Returns the work done, which should not be far above `budget`, and whether that was all.
    fn forward(&mut self, frame: &mut Queued, budget: usize) -> (usize, bool);
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    /// Returns false if the customer has had its share of the room.
    pub fn push(&mut self, customer: u64, frame: &[u8], arrival: Arrival) -> bool {
        let size = (segments(frame.len(), &arrival) * SEGMENT_SIZE)
            .max(frame.len())
            .max(SMALLEST_SIZE);
        let held = self.queues.get(&customer).map_or(0, |queue| queue.size);
        if held + size + self.size > POOL {
            return false;
        }
        let queue = self.queues.entry(customer).or_insert_with(|| {
            self.turns.push_back(customer);
            Queue::default()
        });
        let mut buffer = self.spare.pop().unwrap_or_default();
        Packet::assemble(&mut buffer, &[frame]);
        queue.frames.push_back(Queued {
            buffer,
            arrival,
            done: 0,
            size,
        });
        queue.size += size;
        self.size += size;
        true
    }

    /// Gives customers their turns until `budget` is spent, and returns the work done.
    pub fn serve(&mut self, budget: usize, to: &mut impl Forward) -> usize {
        let mut total = 0;
        while total < budget
            && let Some(customer) = self.turns.pop_front()
            && let Some(queue) = self.queues.get_mut(&customer)
        {
            let turn = (budget / (self.turns.len() + 1)).max(SHORTEST_TURN);
            let mut spent = queue.debt;
            let upcoming = queue.frames.iter().take(turn.saturating_sub(spent));
            to.look_ahead(upcoming.map(Queued::frame));
            while spent < turn
                && let Some(front) = queue.frames.front_mut()
            {
                let (work, is_done) = to.forward(front, turn - spent);
                (spent, total) = (spent + work, total + work);
                if let Some(frame) = queue.frames.pop_front_if(|_| is_done) {
                    queue.size -= frame.size;
                    self.size -= frame.size;
                    if frame.size == SMALLEST_SIZE && self.spare.len() < SPARE_BUFFERS {
                        self.spare.push(frame.buffer);
                    }
                }
            }
            queue.debt = spent.saturating_sub(turn);
            if queue.frames.is_empty() {
                self.queues.remove(&customer);
            } else {
                self.turns.push_back(customer);
            }
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use packet_engine::Offload;

    use super::*;

    const ARRIVAL: Arrival = Arrival {
        tag: None,
        for_us: true,
        offload: Offload::NONE,
    };

    /// Keeps the frames, each of which is its customer, its cost and its number.
    impl Forward for Vec<[u8; 3]> {
        fn look_ahead<'f>(&mut self, _: impl Iterator<Item = &'f [u8]>) {}

        fn forward(&mut self, frame: &mut Queued, _: usize) -> (usize, bool) {
            self.push(frame.frame().try_into().unwrap());
            (frame.frame()[1].into(), true)
        }
    }

    fn fill(backlog: &mut Backlog, customer: u8, cost: u8, most: usize) -> usize {
        let push = |n: &usize| backlog.push(customer.into(), &[customer, cost, *n as u8], ARRIVAL);
        (0..most).take_while(push).count()
    }

    #[test]
    fn customers_get_equal_work_and_each_keeps_its_order() {
        let (mut backlog, mut sent) = (Backlog::default(), Vec::new());
        fill(&mut backlog, 0, 100, 250);
        fill(&mut backlog, 1, 1, 3000);
        let mut work = 0;
        while work < 4000 {
            work += backlog.serve(64, &mut sent);
        }
        for customer in [0, 1] {
            let own = Vec::from_iter(sent.iter().filter(|it| it[0] == customer));
            let share: usize = own.iter().map(|it| usize::from(it[1])).sum();
            assert!(share.abs_diff(work / 2) <= 200, "{share} of {work}");
            assert!(own.iter().zip(0_usize..).all(|(it, n)| it[2] == n as u8));
        }
    }

    #[test]
    fn floods_leave_room_for_others_and_give_all_of_theirs_back() {
        let mut backlog = Backlog::default();
        let alone = fill(&mut backlog, 0, 1, usize::MAX);
        assert_eq!(alone, 4096);
        assert_eq!(fill(&mut backlog, 1, 1, usize::MAX), 2048);
        assert_eq!(fill(&mut backlog, 2, 1, 1000), 1000);
        assert_eq!(backlog.serve(usize::MAX, &mut Vec::new()), 7144);
        assert!(backlog.is_empty());
        assert_eq!(fill(&mut backlog, 1, 1, usize::MAX), alone);
    }
}
