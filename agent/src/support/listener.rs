//! A TCP listener that waits for its port. Any user can take most ports, and must not be able to
//! keep srv6d from starting that way.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OnceCell;

const BACKLOG: i32 = 1024;
const RETRY: Duration = Duration::from_secs(1);

pub struct Listener {
    /// The one in the configuration that has the address.
    key: &'static str,
    address: SocketAddr,
    socket: Socket,
    listening: OnceCell<TcpListener>,
}

impl Listener {
    pub fn bind(key: &'static str, address: SocketAddr) -> io::Result<Self> {
        Self::bind_socket(key, address, socket(address)?)
    }

    /// For a socket that has its options, and is not bound yet.
    pub fn bind_socket(
        key: &'static str,
        address: SocketAddr,
        socket: impl AsFd,
    ) -> io::Result<Self> {
        let mut listener = Self {
            key,
            address,
            socket: SockRef::from(&socket).try_clone()?,
            listening: OnceCell::new(),
        };
        match listener.listen() {
            Ok(listening) => listener.listening = listening.into(),
            Err(error) if error.kind() == ErrorKind::AddrInUse && is_anyones(address.port()) => {
                tracing::warn!("cannot listen on {address} for {key}: {error}; waiting for it");
            }
            Err(error) => return Err(error),
        }
        Ok(listener)
    }

    /// Cancel-safe.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let wait = || async {
            loop {
                if let Ok(listening) = self.listen() {
                    tracing::info!("listening on {} for {}", self.address, self.key);
                    return listening;
                }
                tokio::time::sleep(RETRY).await;
            }
        };
        self.listening.get_or_init(wait).await.accept().await
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        let address = self.socket.local_addr()?.as_socket();
        address.ok_or_else(|| ErrorKind::InvalidInput.into())
    }

    fn listen(&self) -> io::Result<TcpListener> {
        // With SO_REUSEADDR, it may be only `listen` that has failed before.
        if self.local_addr()?.port() == 0 {
            self.socket.bind(&self.address.into())?;
        }
        self.socket.listen(BACKLOG)?;
        self.socket.set_nonblocking(true)?;
        TcpListener::from_std(self.socket.try_clone()?.into())
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Whether some socket, srv6d's or not, keeps a new one from `address`.
pub fn is_taken(address: SocketAddr) -> bool {
    let bound = socket(address).and_then(|it| it.bind(&address.into()));
    bound.is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
}

fn socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    Ok(socket)
}

/// Whether a user without privileges may take the port.
fn is_anyones(port: u16) -> bool {
    let first = std::fs::read_to_string("/proc/sys/net/ipv4/ip_unprivileged_port_start");
    let first = first.ok().and_then(|it| it.trim().parse().ok());
    port >= first.unwrap_or(1024)
}
