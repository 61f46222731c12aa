//! Receives from a packet socket that has no ring.
//!
//! A ring takes its memory for good. A socket's own queue takes it only for the frames that wait,
//! and so holds as long a burst for nothing. Each frame costs a little more.

use std::io;
use std::mem::zeroed;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use libc::{SOL_PACKET, c_int};
use nix::errno::Errno;
use socket2::Socket;

use crate::bulk::VNET_LEN;
use crate::keeper::Twinned;
use crate::ring::LARGEST_FRAME;
use crate::{Frame, sockopt};

/// The most frames in one system call.
const READ_AT_ONCE: usize = 16;

/// The one control message that comes with a frame.
#[repr(C)]
struct Auxiliary {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

/// Where queued frames are read to. One serves all of a worker's queues, and only the pages that
/// frames have reached take memory.
#[derive(Debug)]
pub struct QueueBuffer {
    bytes: Vec<u8>,
    start: usize,
}

impl QueueBuffer {
    pub fn new(headroom: usize) -> Self {
        let start = headroom + VNET_LEN;
        let bytes = vec![0; READ_AT_ONCE * (start + LARGEST_FRAME)];
        Self { bytes, start }
    }
}

#[derive(Debug)]
pub struct Queue {
    socket: Arc<Twinned<Socket>>,
    limit: usize,
}

impl Queue {
    /// The kernel's memory that the waiting frames may take at first, in bytes.
    pub const LIMIT: usize = 32 << 20;

    pub(crate) fn new(socket: Arc<Twinned<Socket>>) -> io::Result<Self> {
        for name in [libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA] {
            sockopt::set(&socket, SOL_PACKET, name, &1)?;
        }
        let mut queue = Self { socket, limit: 0 };
        queue.set_limit(Self::LIMIT).map(|()| queue)
    }

    /// Does nothing if that is the limit already.
    pub fn set_limit(&mut self, bytes: usize) -> io::Result<()> {
        match std::mem::replace(&mut self.limit, bytes) == bytes {
            true => Ok(()),
            // The kernel doubles it.
            false => sockopt::set_receive_buffer(&self.socket, bytes / 2),
        }
    }

    /// The kernel's memory that the waiting frames take: about a kilobyte for a small one.
    pub fn waiting_bytes(&self) -> usize {
        sockopt::get(&self.socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
            .map_or(0, |[allocated]: [u32; 1]| allocated as usize)
    }

    /// Gives `each` up to `most` frames in order, and returns how many. After it has returned
    /// false, it still gets the few that were read together with that frame. `None` stands for a
    /// frame that the kernel could not describe.
    pub fn receive_while(
        &mut self,
        buffer: &mut QueueBuffer,
        most: usize,
        mut each: impl FnMut(Option<Frame<'_>>) -> bool,
    ) -> usize {
        let (mut count, mut goes_on) = (0, true);
        while goes_on && count < most {
            let wanted = READ_AT_ONCE.min(most - count);
            match self.read(buffer, wanted, |frame| goes_on &= each(frame)) {
                Ok(read) if read < wanted => return count + read,
                Ok(read) => count += read,
                // The socket reports a link that went down once, in place of a frame.
                Err(Errno::ENETDOWN | Errno::EINTR) => {}
                Err(Errno::EINVAL) => (count, goes_on) = (count + 1, each(None)),
                Err(_) => break,
            }
        }
        count
    }

    /// Forgets that the link went down, which `poll` would otherwise report until the next read.
    pub fn clear_error(&self) {
        let _ = self.socket.take_error();
    }

    fn read(
        &self,
        buffer: &mut QueueBuffer,
        most: usize,
        mut each: impl FnMut(Option<Frame<'_>>),
    ) -> Result<usize, Errno> {
        type Beside = (libc::iovec, libc::sockaddr_ll, Auxiliary);
        // SAFETY: all are C structs of integers and pointers, for which zero is a valid value.
        let (mut beside, mut messages): ([Beside; READ_AT_ONCE], [libc::mmsghdr; READ_AT_ONCE]) =
            unsafe { zeroed() };
        let (start, at) = (buffer.start, buffer.start - VNET_LEN);
        let places = buffer.bytes.chunks_exact_mut(start + LARGEST_FRAME);
        for ((message, (part, address, auxiliary)), place) in
            messages.iter_mut().zip(&mut beside).zip(places)
        {
            let place = &mut place[at..];
            (part.iov_base, part.iov_len) = (place.as_mut_ptr().cast(), place.len());
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (part, 1);
            header.msg_namelen = size_of_val(address) as _;
            header.msg_name = std::ptr::from_mut(address).cast();
            header.msg_controllen = size_of_val(auxiliary) as _;
            header.msg_control = std::ptr::from_mut(auxiliary).cast();
        }
        let (fd, most) = (self.socket.as_raw_fd(), most.min(READ_AT_ONCE) as _);
        let (flags, forever) = (libc::MSG_DONTWAIT | libc::MSG_TRUNC, std::ptr::null_mut());
        // SAFETY: each message points to its own part of `beside` and of the buffer, with their
        // lengths, and both outlive the call.
        let read = unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), most, flags as _, forever) };
        let read = Errno::result::<c_int>(read)? as usize;
        let places = buffer.bytes.chunks_exact_mut(start + LARGEST_FRAME);
        for ((message, (_, address, Auxiliary { data, .. })), place) in
            messages.iter().zip(&beside).zip(places).take(read)
        {
            let whole = place.get_mut(..at + message.msg_len as usize);
            let frame = whole.and_then(|it| Frame::new(it, start));
            each(frame.map(|frame| {
                Frame {
                    tag: (data.tp_status & libc::TP_STATUS_VLAN_VALID != 0)
                        .then_some((data.tp_vlan_tpid, data.tp_vlan_tci)),
                    for_us: address.sll_pkttype == libc::PACKET_HOST,
                    ..frame
                }
            }));
        }
        Ok(read)
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
