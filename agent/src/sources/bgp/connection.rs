//! One TCP connection, on a task of its own.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, bail};
use bgp_srv6::ConnectionId;
use bytes::{Bytes, BytesMut};
use dataplane_shim::set_tcp_md5_key;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;

use crate::model::config::Transport;

const READ_SIZE: usize = 64 << 10;
/// Chunks that may wait for the socket. The speaker keeps the rest as routes, not as bytes.
const WINDOW: usize = 2;
/// How long a closed connection may take to deliver its NOTIFICATION.
const LINGER: Duration = Duration::from_secs(2);
/// Only so many may take that long, or a neighbour that calls without end would use up our sockets.
static LINGERING: Semaphore = Semaphore::const_new(256);
/// For the others: enough to hand the NOTIFICATION to the kernel.
const SHORT_LINGER: Duration = Duration::from_millis(1);
/// DSCP CS6, network control (RFC 4594, section 3.2).
const TRAFFIC_CLASS: u32 = 0xc0;

pub enum Notice {
    /// With the local address.
    Connected(IpAddr),
    Received(Bytes),
    /// One chunk has gone to the kernel.
    Written,
    Failed(String),
}

/// Bounded, so that a fast neighbour is slowed by TCP and fills no memory.
pub type Notices = mpsc::Sender<(ConnectionId, Notice)>;

pub enum Origin {
    Accepted(TcpStream),
    Connect(IpAddr, Transport),
}

/// Dropping it closes the connection, after what was queued.
pub struct Connection {
    outgoing: mpsc::UnboundedSender<Bytes>,
    _open: oneshot::Sender<()>,
    in_flight: usize,
    /// Whether the speaker may have more to send.
    pub pending: bool,
}

impl Connection {
    pub fn spawn(
        id: ConnectionId,
        origin: Origin,
        notices: Notices,
        tasks: &mut JoinSet<()>,
    ) -> Self {
        let (outgoing, queue) = mpsc::unbounded_channel();
        let (open, closed) = oneshot::channel();
        tasks.spawn(async move {
            let link = Link { id, notices };
            if let Err(error) = link.run(origin, queue, closed).await {
                link.notify(Notice::Failed(format!("{error:#}"))).await;
            }
        });
        Self {
            outgoing,
            _open: open,
            in_flight: 0,
            pending: false,
        }
    }

    pub fn has_room(&self) -> bool {
        self.in_flight < WINDOW
    }

    pub fn send(&mut self, bytes: Bytes) {
        self.in_flight += 1;
        // If the task has ended, its `Failed` is on the way.
        let _ = self.outgoing.send(bytes);
    }

    pub fn written(&mut self) {
        self.in_flight = self.in_flight.saturating_sub(1);
    }
}

struct Link {
    id: ConnectionId,
    notices: Notices,
}

impl Link {
    async fn notify(&self, notice: Notice) {
        // Nobody listens during shutdown, and the farewell must still go out.
        let _ = self.notices.send((self.id, notice)).await;
    }

    async fn run(
        &self,
        origin: Origin,
        queue: mpsc::UnboundedReceiver<Bytes>,
        mut closed: oneshot::Receiver<()>,
    ) -> anyhow::Result<()> {
        let stream = match origin {
            Origin::Accepted(stream) => stream,
            Origin::Connect(peer, transport) => {
                let stream = tokio::select! {
                    stream = connect(peer, &transport) => stream?,
                    _ = &mut closed => return Ok(()),
                };
                self.notify(Notice::Connected(stream.local_addr()?.ip()))
                    .await;
                stream
            }
        };
        let lingered = async {
            let _ = closed.await;
            let place = LINGERING.try_acquire();
            tokio::time::sleep(place.as_ref().map_or(SHORT_LINGER, |_| LINGER)).await;
        };
        tokio::select! {
            result = self.exchange(stream, queue) => result,
            () = lingered => Ok(()),
        }
    }

    async fn exchange(
        &self,
        mut stream: TcpStream,
        mut queue: mpsc::UnboundedReceiver<Bytes>,
    ) -> anyhow::Result<()> {
        stream.set_nodelay(true)?;
        let (mut reader, mut writer) = stream.split();
        // Reading goes on after a close: unread bytes would turn our FIN into a reset, which
        // could overtake the NOTIFICATION.
        let read = async {
            let mut buffer = BytesMut::with_capacity(READ_SIZE);
            while reader.read_buf(&mut buffer).await? > 0 {
                self.notify(Notice::Received(buffer.split().freeze())).await;
                buffer.reserve(READ_SIZE);
            }
            bail!("the neighbor closed the connection")
        };
        // A failed write is left for the reader to report, after the neighbour's last words.
        let write = async {
            while let Some(bytes) = queue.recv().await {
                if writer.write_all(&bytes).await.is_err() {
                    break;
                }
                self.notify(Notice::Written).await;
            }
            let _ = writer.shutdown().await;
            std::future::pending().await
        };
        tokio::select! {
            result = read => result,
            result = write => result,
        }
    }
}

/// A socket for BGP, of the family of `address`.
pub fn socket(address: IpAddr) -> io::Result<TcpSocket> {
    let socket = match address {
        IpAddr::V4(_) => TcpSocket::new_v4()?,
        IpAddr::V6(_) => TcpSocket::new_v6()?,
    };
    let options = SockRef::from(&socket);
    // An IPv6 listener may carry IPv4 too.
    options.set_tos_v4(TRAFFIC_CLASS)?;
    if address.is_ipv6() {
        options.set_tclass_v6(TRAFFIC_CLASS)?;
    }
    Ok(socket)
}

async fn connect(peer: IpAddr, transport: &Transport) -> anyhow::Result<TcpStream> {
    let socket = socket(peer).context("cannot open a socket")?;
    if let Some(password) = &transport.password {
        set_tcp_md5_key(socket.as_fd(), peer, password.expose())
            .context("cannot set the TCP MD5 key")?;
    }
    if let Some(source) = transport.source {
        let bound = socket.bind((source, 0).into());
        bound.with_context(|| format!("cannot connect from {source}"))?;
    }
    let port = transport.port;
    let stream = socket.connect((peer, port).into()).await;
    stream.with_context(|| format!("cannot connect to port {port}"))
}
