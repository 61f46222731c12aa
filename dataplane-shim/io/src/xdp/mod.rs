//! A link's `AF_XDP` sockets, and the program in its driver that feeds them.
//!
//! The program takes untagged IP for the link's own MAC address, unless it is for the host. All
//! else goes on to the kernel, and so to the link's packet sockets.

mod ring;
mod socket;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use ipnet::IpNet;
use socket2::{Domain, Socket, Type};

pub use self::socket::{XdpReceiver, XdpSender};
use crate::Keeper;
use crate::bpf::assembler::Assembler;
use crate::bpf::assembler::Register::{R0, R1, R2, R3, R4, R6, R7, R8, Stack};
use crate::bpf::assembler::Size::{U8, U32, U64};
use crate::bpf::assembler::Test::{Above, Equal, Unequal};
use crate::bpf::{self, Hook, Map};
use crate::ethtool::Driver;

/// A count of bits; then the destination MAC address, the ethertype and the destination IP address.
type Key = [u8; KEY_LEN];
const KEY_LEN: usize = 4 + 6 + 2 + 16;
/// The verdict that leaves a frame to the kernel.
const PASS: i32 = 2;

#[derive(Clone, Copy, Debug)]
pub struct XdpConfig {
    /// In the calling thread's namespace.
    pub ifindex: u32,
    pub mtu: usize,
    /// Free bytes in front of each frame.
    pub headroom: usize,
}

/// The control side. Dropping it takes the program off the link.
#[derive(Debug)]
pub struct Xdp {
    /// The program takes frames for as long as this is open.
    switch: Keeper<OwnedFd>,
    /// It has no twin, so that after a crash it has gone before the next run gets its locks.
    _link: OwnedFd,
    sockets: Vec<Arc<socket::Shared>>,
    owners: Map<KEY_LEN>,
    /// What that map holds: whether frames are taken.
    entries: BTreeMap<Key, bool>,
    overruns: u64,
}

type Halves = (XdpReceiver, Option<XdpSender>);

fn unsupported(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, why)
}

impl Xdp {
    /// A frame lies in one chunk, with Ethernet and a tag, and the kernel may keep the chunk's end.
    pub fn largest_mtu(headroom: usize) -> usize {
        socket::CHUNK.saturating_sub(headroom.max(socket::KERNEL_HEADROOM) + 392)
    }

    /// Returns a socket for each of the link's receive queues, which can send if the link has a
    /// sending queue of that number too. Nothing is received until [`Self::take`].
    /// [`io::ErrorKind::ResourceBusy`] means that a queue still has an earlier socket.
    pub fn open(config: XdpConfig) -> io::Result<(Self, Vec<Halves>)> {
        if config.mtu > Self::largest_mtu(config.headroom) {
            return Err(unsupported("its MTU is too large".into()));
        }
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let driver = Driver::of(&socket, config.ifindex)?;
        let (name, (receiving, sending)) = (driver.name(), driver.queues());
        // It passes the program on to its members, whose frames no socket of its own can take.
        if name == "bonding" {
            return Err(unsupported("it is a bond".into()));
        }
        if let Some(why) = driver.hides_tags() {
            return Err(unsupported(why));
        }
        let explain = |action: &'static str| {
            move |error: io::Error| {
                io::Error::new(error.kind(), format!("srv6d cannot {action}: {error}"))
            }
        };
        let maps = Map::of_prefixes().and_then(|it| Ok((it, Map::of_sockets(receiving)?)));
        let (owners, queues) = maps.map_err(explain("make a BPF map"))?;
        let mut halves = Vec::new();
        for queue in 0..receiving {
            let opened = socket::open(config.ifindex, queue, config.headroom);
            let (receiver, sender) = opened.map_err(explain("open an AF_XDP socket"))?;
            queues.insert(
                &queue.to_ne_bytes(),
                receiver.shared.socket.as_raw_fd() as u32,
            )?;
            halves.push((receiver, (queue < sending).then_some(sender)));
        }
        // Without fragments, a veth would keep its peer's MTU from being raised.
        let program = program(&owners, &queues);
        let attach = |fragments| {
            bpf::attach_with_switch(&program, Hook::Xdp { fragments }, config.ifindex, PASS)
        };
        let is_veth = name == "veth";
        let attached =
            attach(is_veth).or_else(|error| if is_veth { attach(false) } else { Err(error) });
        let (link, switch) = attached.map_err(|error| match error.raw_os_error() {
            Some(libc::EOPNOTSUPP) => unsupported(format!("its driver, {name}, has no XDP")),
            Some(libc::EBUSY | libc::EEXIST) => unsupported("it has another XDP program".into()),
            _ => unsupported(format!("srv6d cannot attach an XDP program: {error}")),
        })?;
        let xdp = Self {
            switch: Keeper::adopt(switch).map_err(explain("start a thread"))?,
            _link: link,
            sockets: halves.iter().map(|it| it.0.shared.clone()).collect(),
            owners,
            entries: BTreeMap::new(),
            overruns: 0,
        };
        Ok((xdp, halves))
    }

    /// Leaves all frames to the kernel from now on. Unlike dropping it, this takes no time.
    pub fn let_go(&self) {
        self.switch.let_go();
    }

    pub fn is_zero_copy(&self) -> bool {
        self.sockets.iter().all(|socket| socket.is_zero_copy())
    }

    /// Takes the IP frames for `mac`, but for those to the host's prefixes.
    pub fn take(&mut self, mac: [u8; 6], hosts: impl Iterator<Item = IpNet>) -> io::Result<()> {
        let everything = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let taken = everything
            .into_iter()
            .map(|prefix| (key(mac, prefix), true));
        let wanted: BTreeMap<_, _> = taken.chain(hosts.map(|it| (key(mac, it), false))).collect();
        // In this order, a packet for the host is never taken.
        let old: Vec<_> = self.entries.clone().into_iter().collect();
        for is_taken in [false, true] {
            for (key, _) in wanted.iter().filter(|it| *it.1 == is_taken) {
                if self.entries.get(key) != Some(&is_taken) {
                    self.owners.insert(key, is_taken.into())?;
                    self.entries.insert(*key, is_taken);
                }
            }
        }
        for is_taken in [true, false] {
            for (key, _) in old.iter().filter(|it| it.1 == is_taken) {
                if !wanted.contains_key(key) {
                    self.owners.remove(key)?;
                    self.entries.remove(key);
                }
            }
        }
        Ok(())
    }

    /// The frames that found a socket full since the last call.
    pub fn take_overruns(&mut self) -> u64 {
        let total = self.sockets.iter().map(|socket| socket.overruns()).sum();
        u64::saturating_sub(total, std::mem::replace(&mut self.overruns, total))
    }
}

fn key(mac: [u8; 6], prefix: IpNet) -> Key {
    let mut key = [0; KEY_LEN];
    key[..4].copy_from_slice(&(64 + u32::from(prefix.prefix_len())).to_ne_bytes());
    key[4..10].copy_from_slice(&mac);
    match prefix.trunc() {
        IpNet::V4(prefix) => {
            key[10..12].copy_from_slice(&[0x08, 0x00]);
            key[12..16].copy_from_slice(&prefix.addr().octets());
        }
        IpNet::V6(prefix) => {
            key[10..12].copy_from_slice(&[0x86, 0xdd]);
            key[12..].copy_from_slice(&prefix.addr().octets());
        }
    }
    key
}

fn program(owners: &Map<KEY_LEN>, queues: &Map<4>) -> Assembler {
    const MAP_LOOKUP: i32 = 1;
    const REDIRECT_MAP: i32 = 51;
    // In `struct xdp_md`.
    const DATA_AT: i16 = 0;
    const END_AT: i16 = 4;
    const QUEUE_AT: i16 = 16;
    /// On the stack, where its IP address is aligned.
    const KEY: i16 = -28;
    let (context, frame, end) = (R6, R7, R8);
    let mut it = Assembler::default();
    let need = |it: &mut Assembler, len| {
        it.set(R4, frame)
            .add(R4, len)
            .jump_if((R4, Above, end), "pass");
    };
    // Byte by byte, since nothing is known of the frame's alignment.
    let copy = |it: &mut Assembler, from: i16, to: i16, len: i16| {
        for at in 0..len {
            it.load(U8, R0, (frame, from + at))
                .store(U8, (Stack, KEY + to + at), R0);
        }
    };

    it.set(context, R1)
        .load(U32, frame, (context, DATA_AT))
        .load(U32, end, (context, END_AT));
    need(&mut it, 14 + 20);
    it.store(U32, (Stack, KEY), 8 * (KEY_LEN as i32 - 4));
    it.store(U64, (Stack, KEY + 12), 0)
        .store(U64, (Stack, KEY + 20), 0);
    copy(&mut it, 0, 4, 6);
    copy(&mut it, 12, 10, 2);
    it.load(U8, R0, (frame, 12))
        .jump_if((R0, Equal, 0x86), "ipv6");
    copy(&mut it, 14 + 16, 12, 4);
    it.jump("look up").label("ipv6");
    need(&mut it, 14 + 40);
    copy(&mut it, 14 + 24, 12, 16);

    it.label("look up")
        .set_map(R1, owners)
        .set(R2, Stack)
        .add(R2, i32::from(KEY))
        .call(MAP_LOOKUP);
    it.jump_if((R0, Equal, 0), "pass")
        .load(U32, R0, (R0, 0))
        .jump_if((R0, Unequal, 1), "pass");
    it.set_map(R1, queues)
        .load(U32, R2, (context, QUEUE_AT))
        .set(R3, PASS)
        .call(REDIRECT_MAP);
    it.exit(R0).label("pass").exit(PASS);
    it
}
