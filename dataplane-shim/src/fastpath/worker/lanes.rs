//! The devices by which packets come back from netfilter.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use packet_engine::{Batch, FilterId, HEADROOM, Packet};
use packet_io::Poller;

use super::LARGEST_IP_PACKET;
use crate::fastpath::filters::{LINK_HEADER_LEN, Lane};
use crate::fastpath::trace::Watch;

pub(super) struct Lanes {
    /// Each with whether it may have packets.
    all: Vec<(FilterId, Arc<Lane>, bool)>,
    buffer: Vec<u8>,
}

impl Lanes {
    pub fn new() -> Self {
        Self {
            all: Vec::new(),
            buffer: vec![0; HEADROOM + LINK_HEADER_LEN + LARGEST_IP_PACKET],
        }
    }

    pub fn set(&mut self, filter: FilterId, lane: Option<Arc<Lane>>) {
        self.all.retain(|(old, ..)| *old != filter);
        self.all.extend(lane.map(|lane| (filter, lane, true)));
    }

    pub fn descriptors(&self) -> impl ExactSizeIterator<Item = BorrowedFd<'_>> {
        self.all.iter().map(|it| it.1.exit.as_fd())
    }

    /// `poller` has had its descriptors first. One that someone deleted is in error until the
    /// control thread sends another.
    pub fn follow(&mut self, poller: &Poller) {
        let mut position = 0;
        self.all.retain_mut(|(_, _, readable)| {
            *readable = poller.is_readable(position);
            position += 1;
            !poller.has_error(position - 1)
        });
    }

    /// Takes all that has passed netfilter. That may go in again, for the chain's next SID.
    pub fn drain<S: Watch>(&mut self, batch: &mut Batch<'_, S>) {
        while batch.expects_returns() || self.all.iter().any(|it| it.2) {
            for (filter, lane, readable) in &mut self.all {
                *readable = false;
                while let Some(len) = lane.exit.read(&mut self.buffer[HEADROOM..]) {
                    let buffer = &mut self.buffer[..HEADROOM + len];
                    if let Some(ticket) = Lane::ticket(&buffer[HEADROOM..]) {
                        let packet = Packet::new(buffer, HEADROOM + LINK_HEADER_LEN);
                        batch.resume(*filter, ticket, packet);
                    }
                }
            }
        }
    }

    /// A trace follows each packet through netfilter before the next one begins.
    #[inline]
    pub fn end_packet<S: Watch>(&mut self, batch: &mut Batch<'_, S>) {
        if S::TRACES {
            self.drain(batch);
            batch.sink().end();
        }
    }
}
