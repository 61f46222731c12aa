//! Sends TCP frames that the kernel or the device is to cut into segments.
//!
//! They have to pass the link's qdisc, since the way around it drops a frame that needs cutting.

use std::io::{self, IoSlice};
use std::sync::Arc;

use socket2::Socket;

use crate::keeper::Twinned;
use crate::{TunnelProgram, sender, sockopt, tunnel_gso};

/// `struct virtio_net_hdr`, which `PACKET_VNET_HDR` puts right in front of each frame.
pub(crate) const VNET_LEN: usize = 10;
pub(crate) const NEEDS_CHECKSUM: u8 = 1;

#[derive(Clone, Copy, Debug)]
pub struct GsoFrame<'a> {
    /// All that is in front of TCP.
    pub headers: &'a [u8],
    /// Its checksum field holds the pseudo-header's sum.
    pub tcp: &'a [u8],
    /// Of the IP header that TCP follows.
    pub is_ipv4: bool,
    /// Of an outer IPv6 header and its routing header, or 0.
    pub outer_len: usize,
    pub segment_size: u16,
}

#[derive(Debug)]
pub struct Bulk {
    pub(crate) socket: Twinned<Socket>,
    tunnels: Arc<TunnelProgram>,
}

impl Bulk {
    /// Opens `count` sockets on a link of the calling thread's namespace. They take no frames with
    /// an outer header until the program is attached, which then lasts as long as any of them.
    pub fn without_tunnels(
        ifindex: u32,
        count: usize,
    ) -> io::Result<(Vec<Self>, Arc<TunnelProgram>)> {
        let (mut sockets, mut cookies) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let socket = sender::open_socket(ifindex, false)?;
            sockopt::set(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
            cookies.push(socket.cookie()?);
            sockets.push(socket);
        }
        let tunnels = Arc::new(TunnelProgram::new(ifindex, cookies));
        let all = sockets.into_iter().map(|socket| Self {
            socket,
            tunnels: tunnels.clone(),
        });
        Ok((all.collect(), tunnels))
    }

    pub(crate) fn takes(&self, frame: &GsoFrame<'_>) -> bool {
        frame.outer_len == 0
            || self.tunnels.is_attached() && frame.outer_len <= tunnel_gso::LONGEST_OUTER
    }

    pub(crate) fn send(&self, frame: &GsoFrame<'_>) -> io::Result<()> {
        const TCP_V4: u8 = 1;
        const TCP_V6: u8 = 4;
        /// As in TCP's flags, where it is to stay on the first segment alone.
        const CWR: u8 = 0x80;
        const CHECKSUM_AT: u16 = 16;
        let Some(&[words, flags]) = frame.tcp.get(12..14) else {
            return Err(io::ErrorKind::InvalidInput.into());
        };
        let kind = if frame.is_ipv4 { TCP_V4 } else { TCP_V6 };
        let tcp_at = frame.headers.len() as u16;
        let vnet = [
            [NEEDS_CHECKSUM, kind | flags & CWR],
            (tcp_at + 4 * u16::from(words >> 4)).to_ne_bytes(),
            frame.segment_size.to_ne_bytes(),
            tcp_at.to_ne_bytes(),
            CHECKSUM_AT.to_ne_bytes(),
        ];
        let parts = [vnet.as_flattened(), frame.headers, frame.tcp].map(IoSlice::new);
        let sent = self
            .socket
            .send_vectored_with_flags(&parts, libc::MSG_DONTWAIT);
        sent.map(drop)
    }

    /// Whether all that it was given has left the link's queues.
    pub(crate) fn is_drained(&self) -> bool {
        sender::in_flight(&self.socket) == 0
    }
}
