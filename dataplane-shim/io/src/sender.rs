//! Sends frames on a link, a batch in each system call.
//!
//! The way around the qdisc ignores byte queue limits. A link that it keeps full never takes a frame
//! from the qdisc, where the kernel's IS-IS and BFD wait, and drops everyone's frames alike. So
//! while a link is congested, frames go through its qdisc after all.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use crate::bulk::VNET_LEN;
use crate::keeper::Twinned;
use crate::{Bulk, GsoFrame, sockopt};

/// The most frames in one system call.
pub const BATCH: usize = 64;
/// Frames count against the socket until the device has sent them. This is more than fq_codel holds,
/// so that it is the qdisc that chooses what to drop.
const IN_FLIGHT: usize = 32 << 20;
/// A link that has this much of the socket's memory yet to send is congested.
const CONGESTED: usize = 512 << 10;
/// After how many frames that is checked.
const CHECK_EVERY: usize = 4 * BATCH;
/// How long frames go through the qdisc at least.
const YIELD_FOR: Duration = Duration::from_millis(100);

/// What became of a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sent {
    pub frames: usize,
    pub bytes: usize,
    /// Frames that the link did not take.
    pub failed: usize,
}

/// Queues copies of frames. A copy costs a hundredth of a send, and frees the receive slot at once.
#[derive(Debug)]
pub struct Sender {
    socket: Twinned<Socket>,
    /// The queued frames, back to back.
    bytes: Vec<u8>,
    lengths: Vec<usize>,
    bulk: Option<Bulk>,
    /// That socket's frames may still be in the qdisc, and no later one may go around them.
    behind_bulk: bool,
    qdisc: Qdisc,
}

#[derive(Clone, Copy, Debug)]
enum Qdisc {
    Used,
    /// With the count of frames since the last check for congestion.
    Bypassed(usize),
    /// Used until then, and until all that went through it has left.
    YieldedTo(Instant),
}

fn set_bypass(socket: &Socket, bypass: bool) -> io::Result<()> {
    let bypass = libc::c_int::from(bypass);
    sockopt::set(socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, &bypass)
}

/// The memory of the socket's frames that have not left the link's queues.
pub(crate) fn in_flight(socket: &Socket) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: SIOCOUTQ, which has this number, writes one `int`.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes as usize
}

/// A packet socket that only sends.
pub(crate) fn open_socket(ifindex: u32, qdisc_bypass: bool) -> io::Result<Twinned<Socket>> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    set_bypass(&socket, qdisc_bypass)?;
    sockopt::set_send_buffer(&socket, IN_FLIGHT)?;
    sockopt::bind_to_link(&socket, ifindex, 0)?;
    Ok(Twinned::new(socket))
}

impl Sender {
    /// `ifindex` is in the calling thread's namespace.
    pub fn open(ifindex: u32, qdisc_bypass: bool) -> io::Result<Self> {
        Ok(Self {
            socket: open_socket(ifindex, qdisc_bypass)?,
            bytes: Vec::new(),
            lengths: Vec::with_capacity(BATCH),
            bulk: None,
            behind_bulk: false,
            qdisc: if qdisc_bypass {
                Qdisc::Bypassed(0)
            } else {
                Qdisc::Used
            },
        })
    }

    /// `bulk` is on the same link.
    pub fn with_bulk(self, bulk: Option<Bulk>) -> Self {
        Self { bulk, ..self }
    }

    /// Gives the frames that are sent from now on this mark, as netfilter and tc know it.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        let bulk = self.bulk.iter().map(|bulk| &bulk.socket);
        bulk.chain([&self.socket])
            .try_for_each(|it| it.set_mark(mark))
    }

    /// Sends through the qdisc until the link is no longer congested.
    #[cold]
    pub fn yield_to_qdisc(&mut self) {
        if matches!(self.qdisc, Qdisc::Bypassed(_)) && set_bypass(&self.socket, false).is_ok() {
            self.qdisc = Qdisc::YieldedTo(Instant::now() + YIELD_FOR);
        }
    }

    /// Whether it goes through a qdisc that it would bypass if the link were not congested.
    #[inline]
    pub fn is_yielding(&self) -> bool {
        matches!(self.qdisc, Qdisc::YieldedTo(_))
    }

    pub fn takes(&self, frame: &GsoFrame<'_>) -> bool {
        self.bulk.as_ref().is_some_and(|bulk| bulk.takes(frame))
    }

    /// Sends a frame that it [takes](Self::takes), ahead of any that are queued. Never waits.
    pub fn send_whole(&mut self, frame: &GsoFrame<'_>) -> io::Result<()> {
        self.behind_bulk = true;
        let bulk = self.bulk.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        bulk.send(frame)
    }

    /// Returns whether the batch is now full.
    #[inline]
    pub fn queue(&mut self, frame: &[u8]) -> bool {
        self.bytes.extend_from_slice(frame);
        self.lengths.push(frame.len());
        self.lengths.len() >= BATCH
    }

    /// Sends what is queued, in order. Never waits.
    #[inline]
    pub fn flush(&mut self) -> Sent {
        let mut sent = Sent::default();
        if self.lengths.is_empty() {
            return sent;
        }
        if let Qdisc::YieldedTo(until) = self.qdisc
            && Instant::now() >= until
            && in_flight(&self.socket) == 0
            && set_bypass(&self.socket, true).is_ok()
        {
            self.qdisc = Qdisc::Bypassed(0);
        }
        let bulk = (self.bulk.as_ref()).filter(|bulk| self.behind_bulk && !bulk.is_drained());
        self.behind_bulk = bulk.is_some();
        let mut rest = &self.bytes[..];
        for lengths in self.lengths.chunks(BATCH) {
            let mut frames: [&[u8]; BATCH] = [&[]; BATCH];
            for (frame, len) in frames.iter_mut().zip(lengths) {
                (*frame, rest) = rest.split_at(*len);
            }
            let frames = &frames[..lengths.len()];
            match bulk {
                Some(bulk) => send_all(&bulk.socket, &[0; VNET_LEN], frames, &mut sent),
                None => send_all(&self.socket, &[], frames, &mut sent),
            }
        }
        self.bytes.clear();
        self.lengths.clear();
        if let Qdisc::Bypassed(unchecked) = &mut self.qdisc {
            *unchecked += sent.frames;
            let is_due = *unchecked >= CHECK_EVERY;
            *unchecked %= CHECK_EVERY;
            if sent.failed > 0 || is_due && in_flight(&self.socket) > CONGESTED {
                self.yield_to_qdisc();
            }
        }
        sent
    }

    /// Sends `frames` from where they are, ahead of any that are queued. Never waits.
    #[inline]
    pub fn send(&self, frames: &[&[u8]]) -> Sent {
        let mut sent = Sent::default();
        for batch in frames.chunks(BATCH) {
            send_all(&self.socket, &[], batch, &mut sent);
        }
        sent
    }
}

/// Sends at most [`BATCH`] frames, each behind `prefix`.
fn send_all(socket: &Socket, prefix: &[u8], frames: &[&[u8]], sent: &mut Sent) {
    // SAFETY: both are C structs of integers and pointers, for which zero is a valid value.
    let (mut vectors, mut messages): ([[libc::iovec; 2]; BATCH], [libc::mmsghdr; BATCH]) =
        unsafe { std::mem::zeroed() };
    for ((parts, message), frame) in vectors.iter_mut().zip(&mut messages).zip(frames) {
        *parts = [prefix, frame].map(|bytes| libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        });
        let parts = &mut parts[usize::from(prefix.is_empty())..];
        message.msg_hdr.msg_iovlen = parts.len() as _;
        message.msg_hdr.msg_iov = parts.as_mut_ptr();
    }
    let mut done = 0;
    while done < frames.len() {
        let rest = &mut messages[done..frames.len()];
        let (fd, count) = (socket.as_raw_fd(), rest.len() as libc::c_uint);
        // SAFETY: each of the `count` messages points into `vectors`, and those to its bytes. All
        // outlive the call, and the kernel only reads the frames.
        let result = unsafe { libc::sendmmsg(fd, rest.as_mut_ptr(), count, libc::MSG_DONTWAIT) };
        match Errno::result(result) {
            Ok(count @ 1..) => {
                let taken = &frames[done..][..count as usize];
                sent.frames += taken.len();
                sent.bytes += taken.iter().map(|frame| frame.len()).sum::<usize>();
                done += taken.len();
            }
            Err(Errno::EINTR) => {}
            // The error is about the first frame alone.
            _ => {
                sent.failed += 1;
                done += 1;
            }
        }
    }
}
