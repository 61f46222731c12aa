//! Accepted connections, of which only so many may be open on each listener.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Mutex, mpsc};
use tonic::Extensions;
use tonic::transport::server::{Connected, TlsConnectInfo};

use super::authority::Mender;
use crate::support::descriptors::{pause_accepting, pause_accepting_commands};
use crate::support::slots::{Slot, Slots, Tenure};

/// Each listener has its own, so that strangers on the network cannot shut the commands out.
pub const MAX_CONNECTIONS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listener {
    Unix,
    Tcp,
}

impl Listener {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unix => "the API socket",
            Self::Tcp => "api.listen",
        }
    }
}

/// Who is at the other end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    Local { user: u32, process: Option<i32> },
    Remote(IpAddr),
}

/// What each call is told of its connection.
#[derive(Clone)]
pub struct Caller {
    pub peer: Peer,
    pub tenure: Tenure,
    pub turn: Arc<Mutex<()>>,
}

impl Caller {
    pub fn of(request: &Extensions) -> Option<&Self> {
        let over_tls = || request.get().map(TlsConnectInfo::get_ref);
        request.get().or_else(over_tls)
    }
}

pub struct Connection<S> {
    stream: S,
    mender: Option<Mender>,
    peer: Peer,
    slot: Slot,
}

/// Passes on each connection from `accept`. If there are too many, closes it or another at once.
pub async fn admit<S, F: Future<Output = io::Result<(S, Peer)>>>(
    listener: Listener,
    accept: impl Fn() -> F,
    admitted: mpsc::Sender<io::Result<Connection<S>>>,
) {
    let name = listener.name();
    let mut slots = Slots::new(MAX_CONNECTIONS);
    loop {
        let (stream, peer) = match accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                match listener {
                    Listener::Unix => pause_accepting_commands(name, error, accept()).await,
                    Listener::Tcp => pause_accepting(name, error).await,
                }
                continue;
            }
        };
        let was_full = slots.is_full();
        let slot = match peer {
            // By user, since anyone can start more processes.
            Peer::Local { user, .. } => slots.take_share(Peer::Local {
                user,
                process: None,
            }),
            Peer::Remote(_) => slots.take_or_evict(peer),
        };
        let Some(slot) = slot else {
            tracing::warn!("refusing a client of {name}: it has {MAX_CONNECTIONS} already");
            continue;
        };
        if was_full {
            tracing::warn!("{name} has {MAX_CONNECTIONS} clients; closing one to make room");
        }
        let connection = Connection {
            stream,
            mender: (listener == Listener::Unix).then(Mender::default),
            peer,
            slot,
        };
        if admitted.send(Ok(connection)).await.is_err() {
            return;
        }
    }
}

impl<S> Connection<S> {
    fn check_slot(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        match Pin::new(&mut self.slot).poll(context) {
            Poll::Ready(()) => Err(io::ErrorKind::ConnectionAborted.into()),
            Poll::Pending => Ok(()),
        }
    }
}

impl<S> Connected for Connection<S> {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        Caller {
            peer: self.peer,
            tenure: self.slot.tenure.clone(),
            turn: Arc::default(),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Connection<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_slot(context)?;
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if let Some(mender) = &mut self.mender {
            mender.mend(&mut buffer.filled_mut()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Connection<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_slot(context)?;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
