//! Tells the kernel that a GSO frame is inside a tunnel.
//!
//! A packet socket can only say "TCP over IPv4" or "TCP over IPv6", and the kernel drops such a frame
//! if it finds an outer header on it. So a program at the link's egress takes the outer headers off,
//! has the kernel make room for a tunnel's, which marks the frame, and writes them back.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Mutex, OnceLock};

use crate::bpf::assembler::Assembler;
use crate::bpf::assembler::Register::{R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, Stack};
use crate::bpf::assembler::Size::{U8, U32};
use crate::bpf::assembler::Test::{Above, Equal, Unequal};
use crate::bpf::{self, Hook};
use crate::keeper::Twinned;

/// The longest outer headers that the program's stack holds: an SRH of 26 segments.
pub(crate) const LONGEST_OUTER: usize = 464;

const STORE_BYTES: i32 = 9;
const LOAD_BYTES: i32 = 26;
const SOCKET_COOKIE: i32 = 46;
const ADJUST_ROOM: i32 = 50;
// Flags of the last.
const KEEP_SEGMENT_SIZE: i32 = 1;
const ENCAPSULATE_IN_IPV6: i32 = 1 << 2;
const DECAPSULATE_IPV4: i32 = 1 << 7;
const DECAPSULATE_IPV6: i32 = 1 << 8;
/// In `struct __sk_buff`.
const GSO_SIZE_AT: i16 = 176;
const NEXT_PROGRAM: i32 = -1;
const DROP: i32 = 2;

/// Attaching and detaching wait for RCU with the kernel's RTNL lock held. Taking turns here loses
/// nothing, and keeps everyone else's wait for that lock to one such period.
static TURN: Mutex<()> = Mutex::new(());

/// The program for one link's [`crate::Bulk`] sockets.
#[derive(Debug)]
pub struct TunnelProgram {
    ifindex: u32,
    cookies: Vec<u64>,
    link: OnceLock<Twinned<OwnedFd>>,
}

impl TunnelProgram {
    pub(crate) fn new(ifindex: u32, cookies: Vec<u64>) -> Self {
        Self {
            ifindex,
            cookies,
            link: OnceLock::new(),
        }
    }

    /// In the link's namespace. It takes an RCU period, and so does dropping it, one link at a time.
    pub fn attach(&self) -> io::Result<()> {
        if !self.is_attached() {
            let _turn = TURN.lock();
            let link = attach(self.ifindex, &self.cookies)?;
            self.link.get_or_init(|| Twinned::new(link));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn is_attached(&self) -> bool {
        self.link.get().is_some()
    }
}

impl Drop for TunnelProgram {
    fn drop(&mut self) {
        if let Some(link) = self.link.take() {
            let _turn = TURN.lock();
            drop(link);
        }
    }
}

/// Acts on the frames of the sockets with these cookies alone, until the result is dropped.
fn attach(ifindex: u32, cookies: &[u64]) -> io::Result<OwnedFd> {
    // The frame is copied to the stack from its ethertype on.
    const COPY: i16 = -(LONGEST_OUTER as i16) - 8;
    const IP: i16 = COPY + 2;
    let (frame, outer_len, next) = (R6, R7, R8);
    let copy = |it: &mut Assembler, helper| {
        it.set(R1, frame)
            .set(R2, 12)
            .set(R3, Stack)
            .add(R3, i32::from(COPY));
        it.add(R4, 2).set(R5, 0).call(helper);
    };
    let make_room = |it: &mut Assembler, sign| {
        const BEHIND_ETHERNET: i32 = 1;
        it.set(R1, frame)
            .set(R2, outer_len)
            .multiply(R2, sign)
            .set(R3, BEHIND_ETHERNET);
        it.add(R4, KEEP_SEGMENT_SIZE)
            .call(ADJUST_ROOM)
            .jump_if((R0, Unequal, 0), "drop");
    };

    let it = &mut Assembler::default();
    it.set(frame, R1)
        .load(U32, R0, (frame, GSO_SIZE_AT))
        .jump_if((R0, Equal, 0), "pass");
    it.call(SOCKET_COOKIE);
    for cookie in cookies {
        it.set_wide(R9, *cookie).jump_if((R0, Equal, R9), "ours");
    }
    it.jump("pass").label("ours");

    copy(it.set(R4, 42), LOAD_BYTES);
    it.jump_if((R0, Unequal, 0), "pass");
    it.load(U8, R0, (Stack, COPY))
        .jump_if((R0, Unequal, 0x86), "pass");
    it.set(outer_len, 40)
        .load(U8, next, (Stack, IP + 6))
        .jump_if((next, Unequal, 43), "inner");
    it.load(U8, next, (Stack, IP + 40));
    it.load(U8, outer_len, (Stack, IP + 41))
        .multiply(outer_len, 8)
        .add(outer_len, 48);
    it.jump_if((outer_len, Above, LONGEST_OUTER as i32), "drop");
    it.label("inner")
        .set(R9, DECAPSULATE_IPV4)
        .jump_if((next, Equal, 4), "tunnel");
    it.set(R9, DECAPSULATE_IPV6)
        .jump_if((next, Unequal, 41), "pass");

    copy(it.label("tunnel").set(R4, outer_len), LOAD_BYTES);
    it.jump_if((R0, Unequal, 0), "drop");
    make_room(it.set(R4, R9), -1);
    make_room(it.set(R4, ENCAPSULATE_IN_IPV6), 1);
    copy(it.set(R4, outer_len), STORE_BYTES);
    it.jump_if((R0, Unequal, 0), "drop");
    it.label("pass").exit(NEXT_PROGRAM).label("drop").exit(DROP);
    bpf::attach(it, Hook::Egress, ifindex)
}
