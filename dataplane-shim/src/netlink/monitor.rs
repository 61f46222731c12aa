//! The kernel's notifications about links, addresses, neighbours, routes and rules.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use packet_io::Poller;
use rtnetlink::proto;
use rtnetlink::sys::{AsyncSocket, SocketAddr};
use socket2::{SockFilter, SockRef};
use tokio::time::Interval;

use super::route::RTM_NEWNEXTHOP;
use super::{Message, RawMessage};

const RTNLGRP_NEXTHOP: u32 = 32;
const GROUPS: [u32; 11] = [
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    RTNLGRP_NEXTHOP,
];
/// About 30,000 notifications. More than that at once costs a fresh dump.
const SOCKET_BUFFER: usize = 16 << 20;

/// Keeps out the echoes of the route and next-hop requests that `port` sends.
fn without_echoes(port: u32) -> [SockFilter; 8] {
    const LOAD_WORD: u16 = (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16;
    const LOAD_HALF: u16 = (libc::BPF_LD | libc::BPF_H | libc::BPF_ABS) as u16;
    const JUMP_IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
    const RETURN: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
    // BPF loads in network byte order, and netlink stores in the host's.
    let kind = |kind: u16, skip| SockFilter::new(JUMP_IF_EQUAL, skip, 0, kind.to_be().into());
    [
        SockFilter::new(LOAD_WORD, 0, 0, 12),
        SockFilter::new(JUMP_IF_EQUAL, 0, 4, port.to_be()),
        SockFilter::new(LOAD_HALF, 0, 0, 4),
        kind(libc::RTM_NEWROUTE, 3),
        kind(libc::RTM_DELROUTE, 2),
        kind(RTM_NEWNEXTHOP, 1),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
        SockFilter::new(RETURN, 0, 0, 0),
    ]
}

#[derive(Debug)]
pub(crate) enum Notification {
    Message(RawMessage),
    /// The socket had no room for some.
    Lost,
}

impl Notification {
    pub fn message(&self) -> Option<Message<'_>> {
        match self {
            Self::Message(message) => Some(message.view()),
            Self::Lost => None,
        }
    }
}

type Messages = dyn Stream<Item = (NetlinkMessage<RawMessage>, SocketAddr)> + Send + Unpin;

pub(crate) struct Monitor {
    connection: proto::Connection<RawMessage>,
    messages: Box<Messages>,
    /// If the socket has failed, every notification is lost, and that is said once a second.
    failed: Option<Interval>,
}

impl Monitor {
    /// More notifications than the socket can hold.
    pub const CAPACITY: usize = SOCKET_BUFFER / 256;

    /// Subscribes in the calling thread's namespace. Must run inside a tokio runtime.
    pub fn subscribe(own_port: u32) -> io::Result<Self> {
        let (mut connection, _, messages) = proto::new_connection(libc::NETLINK_ROUTE as isize)?;
        let socket = connection.socket_mut().socket_mut();
        socket.bind_auto()?;
        packet_io::set_receive_buffer(&*socket, SOCKET_BUFFER)?;
        SockRef::from(&*socket).attach_filter(&without_echoes(own_port))?;
        for group in GROUPS {
            socket.add_membership(group)?;
        }
        Ok(Self {
            connection,
            messages: Box::new(messages),
            failed: None,
        })
    }

    /// Waits for notifications. tokio's budget for a task bounds how many come at once. It is safe
    /// to cancel.
    pub async fn read(&mut self) -> Vec<Notification> {
        if let Some(seconds) = &mut self.failed {
            seconds.tick().await;
            return vec![Notification::Lost];
        }
        poll_fn(|cx| {
            let mut all = Vec::new();
            if Pin::new(&mut self.connection).poll(cx).is_ready() {
                self.failed = Some(tokio::time::interval(Duration::from_secs(1)));
                all.push(Notification::Lost);
            }
            while let Poll::Ready(Some((message, _))) = self.messages.poll_next_unpin(cx) {
                match message.payload {
                    NetlinkPayload::InnerMessage(it) => all.push(Notification::Message(it)),
                    NetlinkPayload::Overrun(_) => all.push(Notification::Lost),
                    _ => {}
                }
            }
            if all.is_empty() {
                Poll::Pending
            } else {
                Poll::Ready(all)
            }
        })
        .await
    }

    /// Asks the kernel, since the runtime hears of it only later.
    pub fn has_queued(&mut self) -> bool {
        let (mut poller, socket) = (Poller::default(), self.connection.socket_mut().socket_ref());
        poller.wait([socket.as_fd()].into_iter(), Some(Duration::ZERO));
        poller.is_readable(0) && self.failed.is_none()
    }
}
