//! The socket that accepts sessions, and its TCP MD5 keys.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;

use anyhow::Context;
use dataplane_shim::set_tcp_md5_key;
use socket2::SockRef;
use tokio::net::TcpStream;

use super::connection;
use crate::model::config::{self, Neighbor, Transport};

/// A connection, with its remote and its local address.
pub type Incoming = (TcpStream, IpAddr, IpAddr);

pub struct Listener {
    socket: crate::support::listener::Listener,
    address: SocketAddr,
    /// Neighbours whose password the kernel refused. Their connections would be unsigned.
    unprotected: BTreeSet<IpAddr>,
}

impl Listener {
    pub fn bind(
        address: SocketAddr,
        neighbors: &BTreeMap<IpAddr, Neighbor>,
    ) -> anyhow::Result<Self> {
        let failed = || format!("cannot listen for BGP on {address}");
        let socket = connection::socket(address.ip()).with_context(failed)?;
        // Before `listen`, so that no connection is ever accepted without its signature.
        for (&peer, neighbor) in neighbors {
            if let Some(password) = &neighbor.transport.password
                && config::accepts(address, peer)
            {
                set_tcp_md5_key(socket.as_fd(), peer, password.expose())
                    .with_context(|| format!("cannot set the TCP MD5 key for neighbor {peer}"))?;
            }
        }
        let listen = || {
            socket.set_reuseaddr(true)?;
            // The address may be one that FRR has yet to put on an interface.
            let options = SockRef::from(&socket);
            if address.is_ipv6() {
                options.set_only_v6(false)?;
                options.set_freebind_v6(true)?;
            } else {
                options.set_freebind_v4(true)?;
            }
            crate::support::listener::Listener::bind_socket("bgp.listen", address, &socket)
        };
        Ok(Self {
            socket: listen().with_context(failed)?,
            address,
            unprotected: BTreeSet::new(),
        })
    }

    #[cfg(test)]
    pub fn local_address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// Follows a change of a neighbour's password.
    pub fn set_key(&mut self, peer: IpAddr, old: Option<&Transport>, new: Option<&Transport>) {
        let [old, new] = [old, new].map(|transport| transport.and_then(|t| t.password.as_ref()));
        if old == new || !config::accepts(self.address, peer) {
            return;
        }
        self.unprotected.remove(&peer);
        let key = new.map_or(&[][..], |password| password.expose());
        if let Err(error) = set_tcp_md5_key(self.socket.as_fd(), peer, key)
            && new.is_some()
        {
            tracing::error!(%peer, %error, "cannot set the TCP MD5 key; refusing the neighbor");
            self.unprotected.insert(peer);
        }
    }

    pub async fn accept(&self) -> io::Result<Incoming> {
        loop {
            let (stream, remote) = self.socket.accept().await?;
            let remote = remote.ip().to_canonical();
            if !self.unprotected.contains(&remote) {
                let local = stream.local_addr()?.ip().to_canonical();
                return Ok((stream, remote, local));
            }
        }
    }
}
