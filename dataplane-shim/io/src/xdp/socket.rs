//! An `AF_XDP` socket on one queue of a link, as a half that receives and a half that sends.
//!
//! Each half has its own chunks of the socket's memory. A chunk is either in one of the half's two
//! rings, where it is the kernel's, or the half has it alone.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use libc::{SOL_XDP, c_int, xdp_desc};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};
use socket2::{Domain, Socket, Type};

use super::ring::Ring;
use crate::mapping::Mapping;
use crate::{BATCH, Frame, Sent, sockopt};

/// The largest that the kernel allows.
pub(super) const CHUNK: usize = 4096;
/// What the kernel leaves in front of a frame, besides the headroom that it is asked for.
pub(super) const KERNEL_HEADROOM: usize = 256;
const RECEIVE_RING: usize = 4096;
/// In zero-copy mode the kernel's own frames arrive in these chunks too. The ring cannot hold them
/// all, so the NIC has some left for IS-IS and BFD however far a worker falls behind.
const RECEIVE_CHUNKS: usize = RECEIVE_RING + 1024;
const FILL_RING: usize = RECEIVE_CHUNKS.next_power_of_two();
/// The kernel fills chunks in turn, and would else wait for each one's memory.
const PREFETCH_CHUNKS: usize = 96;
const SEND_CHUNKS: usize = 1024;

#[derive(Debug)]
pub(super) struct Shared {
    pub socket: Socket,
    memory: Mapping,
}

impl Shared {
    /// # Safety
    ///
    /// The chunk that begins at `address` is in no ring, and no other slice of it is in use.
    #[inline]
    #[allow(clippy::mut_from_ref)]
    unsafe fn chunk(&self, address: u64, len: usize) -> &mut [u8] {
        // SAFETY: only the addresses of the mapping's chunks are ever put into a ring.
        unsafe {
            let start = self.memory.start().add(address as usize);
            std::slice::from_raw_parts_mut(start.as_ptr(), len.min(CHUNK))
        }
    }

    pub fn is_zero_copy(&self) -> bool {
        sockopt::get(&self.socket, SOL_XDP, libc::XDP_OPTIONS)
            .is_ok_and(|[flags]: [u32; 1]| flags & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    /// The frames that found no chunk or no place in the ring, ever.
    pub fn overruns(&self) -> u64 {
        sockopt::get(&self.socket, SOL_XDP, libc::XDP_STATISTICS)
            .map_or(0, |[dropped, _, _, ring_full, _, _]: [u64; 6]| {
                dropped + ring_full
            })
    }
}

/// The kernel chooses zero-copy if the driver has it.
pub(super) fn open(
    ifindex: u32,
    queue: u32,
    headroom: usize,
) -> io::Result<(XdpReceiver, XdpSender)> {
    let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
    let len = (RECEIVE_CHUNKS + SEND_CHUNKS) * CHUNK;
    let memory = Mapping::zeroed(len)?;
    let registration = libc::xdp_umem_reg {
        addr: memory.start().as_ptr() as u64,
        len: len as u64,
        chunk_size: CHUNK as u32,
        headroom: headroom.saturating_sub(KERNEL_HEADROOM) as u32,
        flags: 0,
        tx_metadata_len: 0,
    };
    // The kernel pins these pages, so they stay valid for it even after they are unmapped.
    sockopt::set(&socket, SOL_XDP, libc::XDP_UMEM_REG, &registration)?;
    for (ring, size) in [
        (libc::XDP_UMEM_FILL_RING, FILL_RING),
        (libc::XDP_RX_RING, RECEIVE_RING),
        (libc::XDP_TX_RING, SEND_CHUNKS),
        (libc::XDP_UMEM_COMPLETION_RING, SEND_CHUNKS),
    ] {
        sockopt::set(&socket, SOL_XDP, ring, &(size as c_int))?;
    }
    sockopt::set_send_buffer(&socket, SEND_CHUNKS * 2 * CHUNK)?;
    let layouts: [u64; 16] = sockopt::get(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
    let [rx, tx, fill, completion] = [0, 4, 8, 12].map(|at| libc::xdp_ring_offset {
        producer: layouts[at],
        consumer: layouts[at + 1],
        desc: layouts[at + 2],
        flags: layouts[at + 3],
    });

    let shared = Arc::new(Shared { socket, memory });
    let socket = &shared.socket;
    let mut addresses = (0..len as u64).step_by(CHUNK);
    let mut receiver = XdpReceiver {
        frames: Ring::map(socket, libc::XDP_PGOFF_RX_RING as u64, rx)?,
        empty: Ring::map(socket, libc::XDP_UMEM_PGOFF_FILL_RING, fill)?,
        shared: shared.clone(),
    };
    for address in addresses.by_ref().take(RECEIVE_CHUNKS) {
        receiver.empty.push(address);
    }
    receiver.empty.publish();
    let sender = XdpSender {
        frames: Ring::map(socket, libc::XDP_PGOFF_TX_RING as u64, tx)?,
        done: Ring::map(socket, libc::XDP_UMEM_PGOFF_COMPLETION_RING, completion)?,
        free: addresses.collect(),
        queued: Sent::default(),
        zero_copy: false,
        stalled: false,
        shared: shared.clone(),
    };
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        // With XDP_USE_NEED_WAKEUP, Intel's drivers stop at a frame that finds the ring full, and the
        // kernel's frames wait behind it. Without, they drop it and go on.
        sxdp_flags: 0,
        sxdp_ifindex: ifindex,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: 0,
    };
    sockopt::bind(socket, &address)?;
    let zero_copy = shared.is_zero_copy();
    Ok((
        receiver,
        XdpSender {
            zero_copy,
            ..sender
        },
    ))
}

#[derive(Debug)]
pub struct XdpReceiver {
    frames: Ring<xdp_desc, RECEIVE_RING>,
    empty: Ring<u64, FILL_RING>,
    pub(super) shared: Arc<Shared>,
}

impl XdpReceiver {
    /// Gives `each` up to `most` frames in order, and returns how many.
    #[inline]
    pub fn receive(&mut self, most: usize, mut each: impl FnMut(Frame<'_>)) -> usize {
        self.receive_while(most, |frame| {
            each(frame);
            true
        })
    }

    /// Whether more than so many frames wait, or the ring is half full.
    pub fn holds(&self, frames: usize) -> bool {
        self.frames.peek(RECEIVE_RING).len() > frames.min(RECEIVE_RING / 2)
    }

    /// As [`Self::receive`], but it ends with the first frame for which `each` returns false.
    #[inline]
    pub fn receive_while(&mut self, most: usize, mut each: impl FnMut(Frame<'_>) -> bool) -> usize {
        let count = self.frames.pop(most, |frame| {
            let start = frame.addr as usize % CHUNK;
            let address = frame.addr - start as u64;
            let ahead = (frame.addr as usize + PREFETCH_CHUNKS * CHUNK) % (RECEIVE_CHUNKS * CHUNK);
            self.shared.memory.prefetch(ahead - ahead % 64, 3);
            // SAFETY: the chunk has just left the ring, and `each` cannot keep the slice.
            let buffer = unsafe { self.shared.chunk(address, start + frame.len as usize) };
            let goes_on = each(Frame {
                buffer,
                start,
                partial_checksum: None,
                segment_size: 0,
                tag: None,
                for_us: true,
            });
            self.empty.push(address);
            goes_on
        });
        if count > 0 {
            self.empty.publish();
        }
        count
    }

    /// Up to `most` of the frames that [`Self::receive`] will give next.
    #[inline]
    pub fn peek(&self, most: usize) -> impl Iterator<Item = &[u8]> {
        self.frames.peek(most).map(|frame| {
            // SAFETY: the kernel is done with the frame, which lies within a chunk, and only
            // `receive` changes it or gives it back.
            unsafe {
                let start = self.shared.memory.start().add(frame.addr as usize);
                std::slice::from_raw_parts(start.as_ptr(), frame.len as usize)
            }
        })
    }

    /// Forgets that the link has gone.
    pub fn clear_error(&self) {
        let _ = self.shared.socket.take_error();
    }
}

impl AsFd for XdpReceiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.socket.as_fd()
    }
}

#[derive(Debug)]
pub struct XdpSender {
    frames: Ring<xdp_desc, SEND_CHUNKS>,
    done: Ring<u64, SEND_CHUNKS>,
    /// The last one is the likeliest to be in the CPU's cache.
    free: Vec<u64>,
    /// Since the last flush.
    queued: Sent,
    zero_copy: bool,
    stalled: bool,
    shared: Arc<Shared>,
}

impl XdpSender {
    /// False while the link has yet to send the frames in all of its chunks.
    #[inline]
    pub fn has_room(&mut self) -> bool {
        if self.free.is_empty() {
            self.reclaim();
        }
        !self.free.is_empty()
    }

    /// Returns whether a batch is now full.
    #[inline]
    pub fn queue(&mut self, frame: &[u8]) -> bool {
        let fits = self.has_room() && frame.len() <= CHUNK;
        let Some(addr) = self.free.pop_if(|_| fits) else {
            self.queued.failed += 1;
            return true;
        };
        // SAFETY: a free chunk is in no ring, and this is its only slice.
        unsafe { self.shared.chunk(addr, frame.len()) }.copy_from_slice(frame);
        let (len, options) = (frame.len() as u32, 0);
        self.frames.push(xdp_desc { addr, len, options });
        self.queued.frames += 1;
        self.queued.bytes += frame.len();
        self.queued.frames >= BATCH
    }

    /// Hands the kernel what is queued. Never waits: see [`Self::is_stalled`].
    #[inline]
    pub fn flush(&mut self) -> Sent {
        if self.queued != Sent::default() || self.stalled {
            self.frames.publish();
            self.kick();
            self.reclaim();
        }
        std::mem::take(&mut self.queued)
    }

    /// Whether frames wait for the link to have room, so that it needs another flush soon.
    pub fn is_stalled(&self) -> bool {
        self.stalled
    }

    fn kick(&mut self) {
        let (fd, mut backlog) = (self.shared.socket.as_raw_fd(), self.frames.backlog());
        // In copy mode a call sends 32 frames at most, and ends at one that the link drops. Before
        // Linux 6.17 the ring does not show what a call has sent until it has sent all.
        let mut blind_calls = backlog / 32;
        self.stalled = false;
        while backlog > 0 {
            let result = send(fd, &[], MsgFlags::MSG_DONTWAIT);
            let before = std::mem::replace(&mut backlog, self.frames.backlog());
            if result == Err(Errno::EBUSY) && !self.zero_copy {
                // Which frame it was is not told, so its bytes are taken to be the batch's mean.
                let Sent { frames, bytes, .. } = self.queued;
                self.queued.bytes -= bytes.checked_div(frames).unwrap_or(0);
                self.queued.frames = frames.saturating_sub(1);
                self.queued.failed += 1;
            } else if result == Err(Errno::EAGAIN) && !self.zero_copy && blind_calls > 0 {
                blind_calls -= 1;
            } else if backlog == before || self.zero_copy {
                self.stalled = backlog > 0 && matches!(result, Ok(_) | Err(Errno::EAGAIN));
                break;
            }
        }
    }

    #[inline]
    fn reclaim(&mut self) {
        self.done.pop(SEND_CHUNKS, |address| {
            self.free.push(address);
            true
        });
    }
}
