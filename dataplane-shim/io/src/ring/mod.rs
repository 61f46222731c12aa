//! A memory-mapped `TPACKET_V2` receive ring.
//!
//! Version 2 hands over each frame at once, where version 3 holds a lone one until its block times
//! out. Its slots have one size, that of the MTU. A larger frame, which only GSO and GRO make, is
//! also queued on the socket whole (`PACKET_COPY_THRESH`), while its slot keeps its place in line.

mod relay;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::{SOL_PACKET, c_int};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use socket2::Socket;

pub use relay::Relay;

use crate::bulk::{NEEDS_CHECKSUM, VNET_LEN};
use crate::mapping::Mapping;
use crate::sockopt;

const BLOCK: usize = 128 << 10;
const BLOCKS: usize = 64;
/// How far ahead a slot is prefetched, in blocks. A ring is larger than a core's cache, so the kernel
/// would else wait for each slot's memory as it writes a frame there.
const PREFETCH_BLOCKS: usize = 3;
const HEADER: usize = size_of::<libc::tpacket2_hdr>();
/// In the `sockaddr_ll` that follows that header.
const PACKET_TYPE_AT: usize = std::mem::offset_of!(libc::sockaddr_ll, sll_pkttype);
/// Holds the kernel's headers of a slot, and a frame's Ethernet header.
const SLOT_OVERHEAD: usize = 128;
const LARGEST_SLOT_MTU: usize = 16_000;
/// How much the socket may hold of frames that are too large for a slot.
const LARGE_FRAME_QUEUE: usize = 16 << 20;
/// `GSO_MAX_SIZE` and its headers.
pub(crate) const LARGEST_FRAME: usize = 513 << 10;

/// A received frame: `buffer[start..]`, with the headroom before it.
#[derive(Debug)]
pub struct Frame<'a> {
    pub buffer: &'a mut [u8],
    pub start: usize,
    /// If the checksum is unfinished: where the summed part starts, and the field's offset in that.
    pub partial_checksum: Option<(u16, u16)>,
    /// For a GSO frame the payload of each segment, else 0.
    pub segment_size: u16,
    /// The ethertype and control word of the VLAN tag that the kernel has taken out of the frame.
    pub tag: Option<(u16, u16)>,
    /// It is for the link's own MAC address.
    pub for_us: bool,
}

impl<'a> Frame<'a> {
    #[inline]
    pub(crate) fn new(buffer: &'a mut [u8], start: usize) -> Option<Self> {
        const GSO_NONE: u8 = 0;
        let vnet: [u8; VNET_LEN] = *buffer.get(..start)?.last_chunk()?;
        let word = |at: usize| u16::from_ne_bytes([vnet[at], vnet[at + 1]]);
        Some(Self {
            buffer,
            start,
            partial_checksum: (vnet[0] & NEEDS_CHECKSUM != 0).then(|| (word(6), word(8))),
            segment_size: if vnet[1] == GSO_NONE { 0 } else { word(4) },
            tag: None,
            for_us: false,
        })
    }
}

/// Where frames that are too large for a slot are read to. One serves all of a worker's rings.
#[derive(Debug)]
pub struct LargeFrameBuffer {
    bytes: Vec<u8>,
    start: usize,
}

impl LargeFrameBuffer {
    pub fn new(headroom: usize) -> Self {
        let start = headroom + VNET_LEN;
        let bytes = vec![0; start + LARGEST_FRAME];
        Self { bytes, start }
    }

    fn read(&mut self, socket: &Socket) -> Option<Frame<'_>> {
        let at = self.start - VNET_LEN;
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_TRUNC;
        let len = loop {
            match recv(socket.as_raw_fd(), &mut self.bytes[at..], flags) {
                // The socket reports a link that went down once, in place of the frame.
                Err(Errno::ENETDOWN | Errno::EINTR) => {}
                result => break result.ok()?,
            }
        };
        Frame::new(self.bytes.get_mut(..at + len)?, self.start)
    }
}

#[derive(Debug)]
pub struct Receiver {
    socket: Arc<Socket>,
    /// `BLOCKS * BLOCK` bytes, shared with the kernel.
    ring: Mapping,
    slot_size: usize,
    /// The offset of the next slot. A slot never crosses the end of a block.
    next: usize,
}

impl Receiver {
    /// The memory of a ring, in bytes.
    pub const SIZE: usize = BLOCKS * BLOCK;

    pub(crate) fn new(socket: Arc<Socket>, mtu: usize, headroom: usize) -> io::Result<Self> {
        for (name, value) in [
            (libc::PACKET_VNET_HDR, 1),
            (libc::PACKET_RESERVE, headroom as c_int),
            (libc::PACKET_COPY_THRESH, 1),
        ] {
            sockopt::set(&socket, SOL_PACKET, name, &value)?;
        }
        sockopt::set_receive_buffer(&socket, LARGE_FRAME_QUEUE)?;
        Self::map(socket, headroom + mtu.min(LARGEST_SLOT_MTU))
    }

    /// Gives the socket a ring whose slots have `room` bytes besides their overhead.
    fn map(socket: Arc<Socket>, room: usize) -> io::Result<Self> {
        let slot_size = (SLOT_OVERHEAD + room).next_multiple_of(64);
        let version = libc::tpacket_versions::TPACKET_V2 as c_int;
        sockopt::set(&socket, SOL_PACKET, libc::PACKET_VERSION, &version)?;
        // The kernel refuses a slot that is larger than a block.
        let request = libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: BLOCKS as u32,
            tp_frame_size: slot_size as u32,
            tp_frame_nr: (BLOCK / slot_size * BLOCKS) as u32,
        };
        sockopt::set(&socket, SOL_PACKET, libc::PACKET_RX_RING, &request)?;

        let ring = Mapping::of(&socket, 0, BLOCKS * BLOCK)?;
        Ok(Self {
            socket,
            ring,
            slot_size,
            next: 0,
        })
    }

    /// Gives `each` up to `most` frames in order, and returns how many. `None` stands for a large
    /// frame that was lost because the socket's queue was full.
    #[inline]
    pub fn receive(
        &mut self,
        large: &mut LargeFrameBuffer,
        most: usize,
        mut each: impl FnMut(Option<Frame<'_>>),
    ) -> usize {
        self.receive_while(large, most, |frame| {
            each(frame);
            true
        })
    }

    /// As [`Self::receive`], but it ends with the first frame for which `each` returns false.
    #[inline]
    pub fn receive_while(
        &mut self,
        large: &mut LargeFrameBuffer,
        most: usize,
        mut each: impl FnMut(Option<Frame<'_>>) -> bool,
    ) -> usize {
        for count in 0..most {
            let (slot, status) = self.slot(self.next);
            let flags = status.load(Ordering::Acquire);
            if flags & libc::TP_STATUS_USER == 0 {
                return count;
            }
            // SAFETY: with TP_STATUS_USER the slot's `slot_size` bytes are ours until the status is
            // stored below. `each` cannot keep the slice, which leaves out the status word.
            let (header, body) = unsafe {
                let body = slot.add(HEADER).as_ptr();
                (
                    slot.cast::<libc::tpacket2_hdr>().read(),
                    std::slice::from_raw_parts_mut(body, self.slot_size - HEADER),
                )
            };
            let start = usize::from(header.tp_mac).saturating_sub(HEADER);
            let ahead = (self.next + PREFETCH_BLOCKS * BLOCK) % (BLOCKS * BLOCK);
            self.ring.prefetch(ahead, 1);
            self.ring.prefetch(ahead + start, 4);
            let for_us = body.get(PACKET_TYPE_AT) == Some(&libc::PACKET_HOST);
            let frame = if flags & libc::TP_STATUS_COPY != 0 {
                large.read(&self.socket)
            } else {
                body.get_mut(..start + header.tp_len as usize)
                    .filter(|_| header.tp_snaplen == header.tp_len)
                    .and_then(|buffer| Frame::new(buffer, start))
            };
            let tag = (flags & libc::TP_STATUS_VLAN_VALID != 0)
                .then_some((header.tp_vlan_tpid, header.tp_vlan_tci));
            let goes_on = each(frame.map(|frame| Frame {
                tag,
                for_us,
                ..frame
            }));
            status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            self.next = self.after(self.next);
            if !goes_on {
                return count + 1;
            }
        }
        most
    }

    /// Whether more than so many frames wait, or the ring is half full.
    pub fn holds(&self, frames: usize) -> bool {
        let per_block = BLOCK / self.slot_size;
        let index = self.next % BLOCK / self.slot_size + frames.min(per_block * BLOCKS / 2);
        let block = (self.next / BLOCK + index / per_block) % BLOCKS;
        let (_, status) = self.slot(block * BLOCK + index % per_block * self.slot_size);
        status.load(Ordering::Relaxed) & libc::TP_STATUS_USER != 0
    }

    /// Up to `most` of the frames that [`Self::receive`] will give next, as far as their slots hold them.
    #[inline]
    pub fn peek(&self, most: usize) -> impl Iterator<Item = &[u8]> {
        let offsets = std::iter::successors(Some(self.next), |at| Some(self.after(*at)));
        offsets.take(most).map_while(|at| {
            let (slot, status) = self.slot(at);
            if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                return None;
            }
            // SAFETY: with TP_STATUS_USER the slot's `slot_size` bytes are ours, and only a method
            // that borrows `self` mutably changes them. The slice leaves out the status word.
            let (header, body) = unsafe {
                (
                    slot.cast::<libc::tpacket2_hdr>().read(),
                    std::slice::from_raw_parts(slot.add(HEADER).as_ptr(), self.slot_size - HEADER),
                )
            };
            let start = usize::from(header.tp_mac).saturating_sub(HEADER);
            let frame = body.get(start..start + header.tp_snaplen as usize);
            Some(frame.unwrap_or_default())
        })
    }

    /// The slot at this offset, and its status word.
    #[inline]
    fn slot(&self, at: usize) -> (NonNull<u8>, &AtomicU32) {
        // SAFETY: `at` is the offset of a slot, and so inside the mapping.
        let slot = unsafe { self.ring.start().add(at) };
        // SAFETY: a slot is 64-byte aligned and starts with its status word, which the kernel too
        // reads and writes only whole.
        (slot, unsafe { AtomicU32::from_ptr(slot.as_ptr().cast()) })
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at % BLOCK + 2 * self.slot_size <= BLOCK {
            at + self.slot_size
        } else {
            (at / BLOCK + 1) % BLOCKS * BLOCK
        }
    }

    /// Forgets that the link went down, which `poll` would otherwise report without end.
    pub fn clear_error(&self) {
        let _ = self.socket.take_error();
    }
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
