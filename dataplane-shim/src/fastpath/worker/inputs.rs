//! A worker's inputs, and which of them have packets. An idle one costs a round nothing.
//!
//! Inputs wait in a [`ReadySet`], which names those that get packets. A few busy ones leave it, to
//! spare the kernel a call for each packet, and have a turn in every round.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use packet_engine::{Meter, Millis, PortId, VrfId};
use packet_io::{Poller, ReadySet, Tun, XdpReceiver};

use super::packets::PacketInput;
use super::turn::{Debt, Received, Share};

/// An input is busy if a turn has had so many frames, for so many milliseconds.
const BUSY: (usize, Millis) = (4, 100);
/// Each makes every sleep dearer.
const MOST_OUTSIDE: usize = 16;
/// A token is an input's index times this, plus the position of one of its descriptors.
const DESCRIPTORS: usize = 2;
const WAKER: usize = usize::MAX;

pub(in crate::fastpath) struct XdpInput {
    pub port: PortId,
    pub receiver: XdpReceiver,
    pub received: Meter,
    pub share: Share,
    /// A virtual device passes on a checksum that its sender has only begun.
    pub may_be_unfinished: bool,
}

pub(super) enum Input {
    Packets(PacketInput),
    Xdp(XdpInput),
    HostLink(VrfId, Arc<Tun>, Debt),
}

impl Input {
    /// Each with its token, if the input has this index.
    fn descriptors(&self, index: usize) -> impl Iterator<Item = (usize, BorrowedFd<'_>)> {
        let all = match self {
            Self::Packets(input) => input.descriptors(),
            Self::Xdp(input) => [Some(input.receiver.as_fd()), None],
            Self::HostLink(_, tun, _) => [Some(tun.as_fd()), None],
        };
        (index * DESCRIPTORS..).zip(all.into_iter().flatten())
    }
}

struct Slot {
    input: Input,
    is_active: bool,
    /// While it is outside the set: when it was last busy.
    outside: Option<Millis>,
}

pub(super) struct Inputs {
    slots: Vec<Option<Slot>>,
    /// Those that have a turn in the next round, which all outside the set do.
    active: Vec<usize>,
    outside: usize,
    set: ReadySet,
    poller: Poller,
    /// The tokens of the last wait, each with whether it is in error.
    ready: Vec<(usize, bool)>,
}

impl Slot {
    fn leave(&mut self, index: usize, set: &ReadySet, now: Millis) {
        (self.input.descriptors(index)).for_each(|(_, it)| set.remove(it));
        self.outside = Some(now);
    }

    /// If the kernel has no memory for that, it stays outside.
    fn enter(&mut self, index: usize, set: &ReadySet, now: Millis) {
        let add = |(token, descriptor)| set.add(descriptor, token);
        let added = self.input.descriptors(index).try_for_each(add);
        match added {
            Ok(()) => self.outside = None,
            Err(_) => self.leave(index, set, now),
        }
    }
}

impl Inputs {
    /// `waker` ends a wait too.
    pub fn new(waker: BorrowedFd<'_>) -> std::io::Result<Self> {
        let set = ReadySet::new()?;
        set.add(waker, WAKER)?;
        Ok(Self {
            slots: Vec::new(),
            active: Vec::new(),
            outside: 0,
            set,
            poller: Poller::default(),
            ready: Vec::new(),
        })
    }

    pub fn add(&mut self, input: Input) {
        let free = self.slots.iter().position(Option::is_none);
        let index = free.unwrap_or(self.slots.len());
        self.slots
            .resize_with(self.slots.len().max(index + 1), || None);
        let mut slot = Slot {
            input,
            is_active: true,
            outside: None,
        };
        slot.enter(index, &self.set, 0);
        self.slots[index] = Some(slot);
        self.active.push(index);
    }

    pub fn remove(&mut self, is_meant: impl Fn(&Input) -> bool) -> Vec<Input> {
        let is_meant = |slot: &Option<Slot>| slot.as_ref().is_some_and(|it| is_meant(&it.input));
        let meant = Vec::from_iter((0..self.slots.len()).filter(|it| is_meant(&self.slots[*it])));
        meant.into_iter().flat_map(|it| self.take(it)).collect()
    }

    fn take(&mut self, index: usize) -> Option<Input> {
        let mut slot = self.slots.get_mut(index)?.take()?;
        slot.leave(index, &self.set, 0);
        self.active.retain(|it| *it != index);
        Some(slot.input)
    }

    /// Gives the active inputs a turn, and tells each how many they are. Returns whether any has more.
    #[inline]
    pub fn serve(
        &mut self,
        now: Millis,
        mut turn: impl FnMut(&mut Input, usize) -> Received,
    ) -> bool {
        let (mut more, count, mut outside) = (false, self.active.len(), 0);
        self.active.retain(|&index| {
            let Some(slot) = &mut self.slots[index] else {
                return false;
            };
            if let Input::Packets(input) = &mut slot.input
                && input.has_spent_ring()
            {
                input.descriptors()[1].inspect(|ring| self.set.remove(*ring));
                input.return_ring();
            }
            let taken = turn(&mut slot.input, count);
            match (slot.outside, taken.frames >= BUSY.0) {
                (Some(_), true) => slot.outside = Some(now),
                (Some(busy_at), false) if now >= busy_at + BUSY.1 => {
                    slot.enter(index, &self.set, now);
                }
                (None, true) if self.outside < MOST_OUTSIDE => {
                    self.outside += 1;
                    slot.leave(index, &self.set, now);
                }
                _ => {}
            }
            more |= taken.has_more;
            outside += usize::from(slot.outside.is_some());
            slot.is_active = taken.has_more || slot.outside.is_some();
            slot.is_active
        });
        self.outside = outside;
        more
    }

    /// Sleeps until an input or one of `others` has packets, for `timeout` at most. Returns whether
    /// the waker has fired. The poller then has `others` at its first positions.
    pub fn wait<'a>(
        &mut self,
        others: impl ExactSizeIterator<Item = BorrowedFd<'a>>,
        mut timeout: Option<Duration>,
    ) -> bool {
        let mut ready = std::mem::take(&mut self.ready);
        let (first, mut is_set_ready) = (others.len(), true);
        if first + self.outside > 0 {
            let outside = self.active.iter().flat_map(|&index| {
                let slot = self.slots[index].iter().filter(|it| it.outside.is_some());
                slot.flat_map(move |it| it.input.descriptors(index))
            });
            let own = outside.map(|(token, descriptor)| {
                ready.push((token, false));
                descriptor
            });
            // It shortens the lifetime.
            #[allow(clippy::map_identity)]
            let all = others.map(|it| -> BorrowedFd<'_> { it });
            (self.poller).wait(all.chain([self.set.as_fd()]).chain(own), timeout);
            let mut position = first;
            ready.retain_mut(|(_, has_error)| {
                position += 1;
                *has_error = self.poller.has_error(position);
                *has_error || self.poller.is_readable(position)
            });
            (is_set_ready, timeout) = (self.poller.is_readable(first), Some(Duration::ZERO));
        }
        if is_set_ready {
            ready.extend(self.set.wait(timeout));
        }
        let is_woken = ready.iter().any(|it| it.0 == WAKER);
        (ready.drain(..)).for_each(|(token, has_error)| self.note(token, has_error));
        self.ready = ready;
        is_woken
    }

    pub fn poller(&self) -> &Poller {
        &self.poller
    }

    fn note(&mut self, token: usize, has_error: bool) {
        let index = token / DESCRIPTORS;
        let Some(Some(slot)) = self.slots.get_mut(index) else {
            return;
        };
        match &mut slot.input {
            Input::Packets(input) => input.note(token % DESCRIPTORS, has_error),
            Input::Xdp(input) if has_error => input.receiver.clear_error(),
            // One that someone deleted is in error until the control thread sends another.
            Input::HostLink(..) if has_error => return drop(self.take(index)),
            _ => {}
        }
        if !std::mem::replace(&mut slot.is_active, true) {
            self.active.push(index);
        }
    }
}
