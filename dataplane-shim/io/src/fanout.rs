//! A link's receive sockets, one for each worker, which share its traffic by flow.

use std::io;
use std::sync::Arc;

use socket2::{Domain, SockFilter, Socket, Type};

use crate::ethtool::Driver;
use crate::{Receiver, sockopt, spread};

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

/// The control side of a `PACKET_FANOUT` group.
#[derive(Debug)]
pub struct Fanout {
    sockets: Vec<Arc<Socket>>,
    ifindex: u32,
    intake: Intake,
}

impl Fanout {
    /// Nothing is received until [`Self::take`]: between its `bind` and joining the group, a
    /// socket would get its own copy of every packet.
    pub fn open(config: FanoutConfig) -> io::Result<(Self, Vec<Receiver>)> {
        let mode = libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_IGNORE_OUTGOING;
        let mut group = (mode | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
        let (mut sockets, mut receivers) = (Vec::new(), Vec::new());
        for _ in 0..config.workers {
            let socket = Arc::new(Socket::new(Domain::PACKET, Type::RAW, None)?);
            socket.attach_filter(&NOTHING)?;
            receivers.push(Receiver::new(socket.clone(), config.mtu, config.headroom)?);
            sockopt::set(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
            // Only sockets for all protocols see a frame before the ingress filter does.
            sockopt::bind_to_link(&socket, config.ifindex, libc::ETH_P_ALL as u16)?;
            // A lone worker is spared the hash.
            if config.workers > 1 {
                sockopt::set(&socket, libc::SOL_PACKET, libc::PACKET_FANOUT, &group)?;
                let [joined]: [u32; 1] =
                    sockopt::get(&socket, libc::SOL_PACKET, libc::PACKET_FANOUT)?;
                group = mode << 16 | joined & 0xffff;
            }
            sockets.push(socket);
        }
        if let [first, _, ..] = &sockets[..] {
            let mut code = spread::program()?;
            let program = libc::sock_fprog {
                len: code.len() as u16,
                filter: code.as_mut_ptr(),
            };
            sockopt::set(first, libc::SOL_PACKET, libc::PACKET_FANOUT_DATA, &program)?;
        }
        let (ifindex, intake) = (config.ifindex, Intake::Nothing);
        Ok((
            Self {
                sockets,
                ifindex,
                intake,
            },
            receivers,
        ))
    }

    pub fn intake(&self) -> Intake {
        self.intake
    }

    /// Does nothing if that is what it takes already.
    pub fn take(&mut self, intake: Intake) -> io::Result<()> {
        if intake == self.intake {
            return Ok(());
        }
        let program: &[SockFilter] = match intake {
            Intake::Nothing => &NOTHING,
            Intake::Routable => &routable(false),
            Intake::RoutableOrTagged => &routable(true),
            Intake::Everything => &INCOMING,
        };
        for socket in &self.sockets {
            socket.attach_filter(program)?;
        }
        let membership = match (self.intake, intake) {
            (Intake::Everything, _) => Some(libc::PACKET_DROP_MEMBERSHIP),
            (_, Intake::Everything) => Some(libc::PACKET_ADD_MEMBERSHIP),
            _ => None,
        };
        if let (Some(name), Some(socket)) = (membership, self.sockets.first()) {
            let promiscuous = libc::packet_mreq {
                mr_ifindex: self.ifindex as libc::c_int,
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
        let address = self.sockets.first().and_then(|it| it.local_addr().ok());
        address.is_some_and(|address| {
            // SAFETY: a packet socket's address is a `sockaddr_ll`, and the rest is zeroed.
            let link = unsafe { *address.as_storage().view_as::<libc::sockaddr_ll>() };
            link.sll_ifindex == self.ifindex as libc::c_int
        })
    }

    /// Why XDP would now take the link's tagged frames for untagged ones, if it would.
    pub fn hides_tags_from_xdp(&self) -> Option<String> {
        (Driver::of(self.sockets.first()?, self.ifindex).ok()?).hides_tags()
    }

    /// The frames that found a ring full since the last call.
    pub fn take_overruns(&self) -> u64 {
        self.take_counts().map(|ring| u64::from(ring.dropped)).sum()
    }

    /// Each ring's frames since the last call of this or of [`Self::take_overruns`].
    pub fn take_counts(&self) -> impl Iterator<Item = RingCounts> {
        self.sockets.iter().map(|socket| {
            let statistics = sockopt::get(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS);
            let [all, dropped]: [u32; 2] = statistics.unwrap_or_default();
            let taken = all.wrapping_sub(dropped);
            RingCounts { taken, dropped }
        })
    }
}
