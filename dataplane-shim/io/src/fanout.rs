//! A link's receive sockets, which share its traffic among the workers by flow.
//!
//! Each worker has a socket with a [`Queue`], and may have a second with a ring. All are in one
//! fanout group, whose program gives each frame to exactly one of them. So replacing that program
//! moves the traffic between queues and rings, and no frame is lost or received twice.

use std::io;
use std::sync::Arc;

use socket2::{Domain, SockFilter, Socket, Type};

use crate::ethtool::Driver;
use crate::keeper::Twinned;
use crate::{Queue, Receiver, sockopt, spread};

const LOAD: u16 = (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16;
const JUMP_IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
const JUMP_IF_ANY_SET: u16 = (libc::BPF_JMP | libc::BPF_JSET | libc::BPF_K) as u16;
const JUMP: u16 = (libc::BPF_JMP | libc::BPF_JA) as u16;
const RETURN: u16 = (libc::BPF_RET | libc::BPF_K) as u16;

const fn load(field: libc::c_int) -> SockFilter {
    SockFilter::new(LOAD, 0, 0, (libc::SKF_AD_OFF + field) as u32)
}

const NOTHING: [SockFilter; 1] = [SockFilter::new(RETURN, 0, 0, 0)];

/// IPv4 and IPv6 frames for the link's own MAC address, and those with a second tag behind one of
/// VLAN 0. Jumps count the instructions skipped.
const fn routable(tagged_too: bool) -> [SockFilter; 15] {
    const VLAN_ID: u32 = 0x0fff;
    [
        load(libc::SKF_AD_PKTTYPE),
        SockFilter::new(JUMP_IF_EQUAL, 0, 12, libc::PACKET_HOST as u32),
        load(libc::SKF_AD_VLAN_TAG_PRESENT),
        SockFilter::new(JUMP_IF_EQUAL, 6, 0, 0),
        load(libc::SKF_AD_VLAN_TAG),
        SockFilter::new(JUMP_IF_ANY_SET, 0, 1, VLAN_ID),
        SockFilter::new(JUMP, 0, 0, if tagged_too { 3 } else { 7 }),
        // VLAN 0.
        load(libc::SKF_AD_PROTOCOL),
        SockFilter::new(JUMP_IF_EQUAL, 4, 0, libc::ETH_P_8021Q as u32),
        SockFilter::new(JUMP_IF_EQUAL, 3, 0, libc::ETH_P_8021AD as u32),
        // It must be IP.
        load(libc::SKF_AD_PROTOCOL),
        SockFilter::new(JUMP_IF_EQUAL, 1, 0, libc::ETH_P_IP as u32),
        SockFilter::new(JUMP_IF_EQUAL, 0, 1, libc::ETH_P_IPV6 as u32),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
        SockFilter::new(RETURN, 0, 0, 0),
    ]
}

/// Before Linux 6.2, a fanout group sees the frames that leave too.
const INCOMING: [SockFilter; 4] = [
    load(libc::SKF_AD_PKTTYPE),
    SockFilter::new(JUMP_IF_EQUAL, 1, 0, libc::PACKET_OUTGOING as u32),
    SockFilter::new(RETURN, 0, 0, u32::MAX),
    SockFilter::new(RETURN, 0, 0, 0),
];

/// Which of a link's frames are received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    Nothing,
    /// IP for the link's own MAC address, untagged or in VLAN 0.
    Routable,
    /// The same in any VLAN.
    RoutableOrTagged,
    /// The link is promiscuous for as long as this lasts, or the process.
    Everything,
}

#[derive(Clone, Copy, Debug)]
pub struct FanoutConfig {
    /// In the calling thread's namespace. The link must be up.
    pub ifindex: u32,
    pub mtu: usize,
    /// Free bytes in front of each frame.
    pub headroom: usize,
    pub workers: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct RingCounts {
    pub taken: u32,
    pub dropped: u32,
}

impl Intake {
    fn set(self, socket: &Socket) -> io::Result<()> {
        match self {
            Self::Nothing => socket.attach_filter(&NOTHING),
            Self::Routable => socket.attach_filter(&routable(false)),
            Self::RoutableOrTagged => socket.attach_filter(&routable(true)),
            Self::Everything => socket.attach_filter(&INCOMING),
        }
    }
}

/// The control side of a `PACKET_FANOUT` group.
///
/// The program knows a socket by its position. That is the order of joining, and after the link has
/// been down the order of making. Those with rings come last, so their leaving moves no other.
#[derive(Debug)]
pub struct Fanout {
    queues: Vec<Arc<Twinned<Socket>>>,
    /// A twin would not help, since the ring's mapping holds the socket too.
    rings: Vec<Arc<Socket>>,
    config: FanoutConfig,
    id: Option<u32>,
    intake: Intake,
}

/// Between its `bind` and joining the group, a socket would get its own copy of every packet.
fn deaf_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    Intake::Nothing.set(&socket).map(|()| socket)
}

impl Fanout {
    /// Nothing is received until [`Self::take`].
    pub fn with_queues(config: FanoutConfig) -> io::Result<(Self, Vec<Queue>)> {
        let mut fanout = Self {
            queues: Vec::new(),
            rings: Vec::new(),
            config,
            id: None,
            intake: Intake::Nothing,
        };
        let mut queues = Vec::new();
        for _ in 0..config.workers {
            let socket = Arc::new(Twinned::new(deaf_socket()?));
            queues.push(Queue::new(socket.clone())?);
            fanout.join(&socket)?;
            fanout.queues.push(socket);
        }
        fanout.use_rings(false).map(|()| (fanout, queues))
    }

    fn join(&mut self, socket: &Socket) -> io::Result<()> {
        let mode = libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_IGNORE_OUTGOING;
        let id = self.id.unwrap_or(libc::PACKET_FANOUT_FLAG_UNIQUEID << 16);
        sockopt::set(socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        // Only sockets for all protocols see a frame before the ingress filter does.
        sockopt::bind_to_link(socket, self.config.ifindex, libc::ETH_P_ALL as u16)?;
        let group = mode << 16 | id;
        sockopt::set(socket, libc::SOL_PACKET, libc::PACKET_FANOUT, &group)?;
        let [joined]: [u32; 1] = sockopt::get(socket, libc::SOL_PACKET, libc::PACKET_FANOUT)?;
        self.id = Some(joined & 0xffff);
        Ok(())
    }

    /// Makes a ring for each worker, which gets no frames until [`Self::use_rings`]. It must run in
    /// the link's namespace, and any earlier rings must have been closed.
    pub fn add_rings(&mut self, mtu: usize) -> io::Result<Vec<Receiver>> {
        let sockets = self.queues.iter().map(|_| deaf_socket().map(Arc::new));
        let (sockets, headroom) = (
            sockets.collect::<io::Result<Vec<_>>>()?,
            self.config.headroom,
        );
        // Each waits for RCU.
        let rings = std::thread::scope(|scope| {
            let start = |socket: &Arc<Socket>| {
                let socket = socket.clone();
                let map = move || Receiver::new(socket, mtu, headroom);
                std::thread::Builder::new().spawn_scoped(scope, map)
            };
            let threads = Vec::from_iter(sockets.iter().map(start)).into_iter();
            let rings = threads.map(|it| it?.join().map_err(|_| io::ErrorKind::Other)?);
            rings.collect::<io::Result<Vec<_>>>()
        })?;
        for socket in &sockets {
            self.join(socket)?;
            self.intake.set(socket)?;
        }
        self.rings = sockets;
        Ok(rings)
    }

    /// Sends the frames to the rings, or to the queues. When this returns, after an RCU period,
    /// none is still on its way to the others. But a frame that is too short for its headers may
    /// always go to the first queue.
    pub fn use_rings(&mut self, uses_rings: bool) -> io::Result<()> {
        let Some(socket) = self.queues.first() else {
            return Ok(());
        };
        let workers = self.queues.len() as u32;
        let first = if uses_rings { self.rings.len() } else { 0 };
        let mut code = spread::program(first as u32, workers)?;
        let program = libc::sock_fprog {
            len: code.len() as u16,
            filter: code.as_mut_ptr(),
        };
        sockopt::set(socket, libc::SOL_PACKET, libc::PACKET_FANOUT_DATA, &program)
    }

    /// For rings that are no longer in use. Each is closed when its [`Receiver`] is dropped.
    pub fn forget_rings(&mut self) {
        self.rings.clear();
    }

    fn sockets(&self) -> impl Iterator<Item = &Socket> {
        let rings = self.rings.iter().map(|it| &**it);
        rings.chain(self.queues.iter().map(|it| &***it))
    }

    pub fn intake(&self) -> Intake {
        self.intake
    }

    /// Does nothing if that is what it takes already.
    pub fn take(&mut self, intake: Intake) -> io::Result<()> {
        if intake == self.intake {
            return Ok(());
        }
        self.sockets().try_for_each(|socket| intake.set(socket))?;
        let membership = match (self.intake, intake) {
            (Intake::Everything, _) => Some(libc::PACKET_DROP_MEMBERSHIP),
            (_, Intake::Everything) => Some(libc::PACKET_ADD_MEMBERSHIP),
            _ => None,
        };
        if let (Some(name), Some(socket)) = (membership, self.queues.first()) {
            let promiscuous = libc::packet_mreq {
                mr_ifindex: self.config.ifindex as libc::c_int,
                mr_type: libc::PACKET_MR_PROMISC as u16,
                mr_alen: 0,
                mr_address: [0; 8],
            };
            sockopt::set(socket, libc::SOL_PACKET, name, &promiscuous)?;
        }
        self.intake = intake;
        Ok(())
    }

    /// False for good once the link has left the namespace, even if it returns with its ifindex.
    pub fn is_bound(&self) -> bool {
        let address = self.queues.first().and_then(|it| it.local_addr().ok());
        address.is_some_and(|address| {
            // SAFETY: a packet socket's address is a `sockaddr_ll`, and the rest is zeroed.
            let link = unsafe { *address.as_storage().view_as::<libc::sockaddr_ll>() };
            link.sll_ifindex == self.config.ifindex as libc::c_int
        })
    }

    /// Returns a way for any thread to ask why XDP would take the link's tagged frames for untagged
    /// ones, if it would. That keeps no socket open.
    pub fn tag_check(&self) -> impl Fn() -> Option<String> + Send + Sync + use<> {
        let (socket, ifindex) = (self.queues.first().map(Arc::downgrade), self.config.ifindex);
        move || {
            let socket = socket.as_ref()?.upgrade()?;
            Driver::of(&socket, ifindex).ok()?.hides_tags()
        }
    }

    /// The frames that found a ring full since the last call.
    pub fn take_overruns(&self) -> u64 {
        self.take_counts().map(|ring| u64::from(ring.dropped)).sum()
    }

    /// Each worker's frames since the last call of this or of [`Self::take_overruns`].
    pub fn take_counts(&self) -> impl Iterator<Item = RingCounts> {
        let read = |socket: &Socket| -> [u32; 2] {
            sockopt::get(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS).unwrap_or_default()
        };
        self.queues.iter().enumerate().map(move |(worker, queue)| {
            let ring = self.rings.get(worker).map_or([0; 2], |it| read(it));
            let queue = read(queue);
            let [all, dropped] = [0, 1].map(|it| ring[it].wrapping_add(queue[it]));
            let taken = all.wrapping_sub(dropped);
            RingCounts { taken, dropped }
        })
    }
}
