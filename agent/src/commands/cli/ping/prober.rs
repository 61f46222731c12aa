//! The socket: it sends numbered requests, and matches the answers to them.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::path::Path;

use anyhow::{Context, ensure};
use dataplane_shim::{VrfName, set_segments};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use nix::sched::{CloneFlags, setns};
use serde::Serialize;
use socket2::{Domain, Protocol, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep_until};

use super::Options;
use super::message::{self, IcmpError};

/// What became of one request.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Probe {
    pub sequence: u16,
    /// `None`, as the rest is, if nothing answered in time.
    pub from: Option<Ipv6Addr>,
    pub rtt_ms: Option<f64>,
    pub error: Option<IcmpError>,
}

impl Probe {
    pub fn is_reply(&self) -> bool {
        self.from.is_some() && self.error.is_none()
    }
}

pub enum Event {
    /// A request was answered, or its time ran out.
    Settled(Probe),
    /// The time has come that the caller named.
    Due,
    Interrupted,
}

pub struct Prober<'a> {
    options: &'a Options,
    /// It is a raw socket, which takes the same calls.
    socket: UdpSocket,
    interrupt: Signal,
    identifier: u16,
    sequence: u16,
    data: Vec<u8>,
    /// When each request that is not yet settled was sent.
    pending: HashMap<u16, Instant>,
    buffer: Vec<u8>,
}

impl<'a> Prober<'a> {
    pub fn open(options: &'a Options) -> anyhow::Result<Self> {
        let to = options.destination;
        ensure!(
            !to.is_unspecified() && !to.is_multicast() && to.to_ipv4_mapped().is_none(),
            "the destination {to} is not an IPv6 unicast address"
        );
        let socket = socket_in(options.vrf.as_ref())?;
        if let Some(source) = options.source {
            let bound = socket.bind(&SocketAddrV6::new(source, 0, 0, 0).into());
            bound.with_context(|| format!("cannot send from {source}"))?;
        }
        if !options.segments.is_empty() {
            set_segments(&socket, &options.segments).context("--segments")?;
        }
        socket.set_nonblocking(true)?;
        // Every raw socket sees every answer, and process ids repeat between containers.
        let random = RandomState::new().hash_one(()).to_be_bytes();
        let data = random.into_iter().chain((0..=u8::MAX).cycle().skip(8));
        Ok(Self {
            options,
            socket: UdpSocket::from_std(socket.into())?,
            interrupt: signal(SignalKind::interrupt())?,
            identifier: u16::from_be_bytes([random[0], random[1]]),
            sequence: 0,
            data: data.take(options.size.into()).collect(),
            pending: HashMap::new(),
            buffer: vec![0; 1 << 16],
        })
    }

    pub fn set_hop_limit(&self, hops: u8) -> anyhow::Result<()> {
        let set = SockRef::from(&self.socket).set_unicast_hops_v6(hops.into());
        set.context("cannot set the hop limit")
    }

    pub async fn send(&mut self) -> anyhow::Result<()> {
        let to = self.options.destination;
        self.sequence = self.sequence.wrapping_add(1);
        let request = message::request(self.identifier, self.sequence, &self.data);
        self.socket.writable().await?;
        self.pending.insert(self.sequence, Instant::now());
        let first = self.options.segments.first().unwrap_or(&to);
        let sent = self.socket.send_to(&request, (to, 0)).await.map(drop);
        sent.with_context(|| format!("cannot send to {first}"))
    }

    pub fn is_waiting(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Waits for the next event. There must be a request to wait for, or a time `due`.
    pub async fn next(&mut self, due: Option<Instant>) -> anyhow::Result<Event> {
        loop {
            let oldest = self.pending.iter().min_by_key(|(_, sent)| **sent);
            let expiry = oldest.map(|(&sequence, &sent)| (sequence, sent + self.options.timeout));
            // Answers go first, lest a run with no interval overflow the socket's buffer.
            tokio::select! {
                biased;
                _ = self.interrupt.recv() => return Ok(Event::Interrupted),
                received = self.socket.recv_from(&mut self.buffer) => {
                    let (length, from) = received.context("cannot receive")?;
                    if let Some(probe) = self.settle(length, from) {
                        return Ok(Event::Settled(probe));
                    }
                }
                Some(sequence) = at(expiry) => {
                    self.pending.remove(&sequence);
                    return Ok(Event::Settled(Probe { sequence, ..Probe::default() }));
                }
                Some(()) = at(due.map(|due| ((), due))) => return Ok(Event::Due),
            }
        }
    }

    /// `None` for a message that is someone else's, damaged, late or repeated.
    fn settle(&mut self, length: usize, from: SocketAddr) -> Option<Probe> {
        let message = message::parse(self.buffer.get(..length)?)?;
        let intact = match message.error {
            None => message.data == self.data,
            // RFC 4884 lets padding and extensions follow a short quote.
            Some(_) => message
                .data
                .iter()
                .zip(&self.data)
                .take(8)
                .all(|(a, b)| a == b),
        };
        let SocketAddr::V6(from) = from else {
            return None;
        };
        if message.identifier != self.identifier || !intact {
            return None;
        }
        let elapsed = self.pending.remove(&message.sequence)?.elapsed();
        Some(Probe {
            sequence: message.sequence,
            from: Some(*from.ip()),
            rtt_ms: Some(elapsed.as_micros() as f64 / 1000.0),
            error: message.error,
        })
    }
}

/// Gives the value at its time.
async fn at<T>(timed: Option<(T, Instant)>) -> Option<T> {
    let (value, time) = timed?;
    sleep_until(time).await;
    Some(value)
}

/// A VRF that is a namespace takes the calling thread in for good.
fn socket_in(vrf: Option<&VrfName>) -> anyhow::Result<Socket> {
    let Some(vrf) = vrf.filter(|vrf| !vrf.is_default()) else {
        return raw_socket();
    };
    if is_vrf_device(vrf)? {
        let socket = raw_socket()?;
        let bound = socket.bind_device(Some(vrf.as_str().as_bytes()));
        bound.with_context(|| format!("cannot bind to the VRF device {vrf}"))?;
        return Ok(socket);
    }
    let entered = File::open(Path::new("/run/netns").join(vrf.as_str()))
        .and_then(|namespace| setns(namespace, CloneFlags::CLONE_NEWNET).map_err(io::Error::from));
    ensure!(
        !matches!(&entered, Err(error) if error.kind() == ErrorKind::NotFound),
        "there is no VRF device or network namespace named {vrf}"
    );
    entered.with_context(|| format!("cannot enter the network namespace {vrf}"))?;
    raw_socket()
}

/// Linux gives these two flags to a VRF device; a bond is a master too, but does ARP.
fn is_vrf_device(name: &VrfName) -> anyhow::Result<bool> {
    let flags = InterfaceFlags::IFF_MASTER | InterfaceFlags::IFF_NOARP;
    let mut links = getifaddrs().context("cannot list the interfaces")?;
    Ok(links.any(|link| link.interface_name == name.as_str() && link.flags.contains(flags)))
}

/// Linux's unprivileged ping sockets do not send a routing header.
fn raw_socket() -> anyhow::Result<Socket> {
    let socket = Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6));
    socket.context("cannot open a raw ICMPv6 socket, which needs root or CAP_NET_RAW")
}
