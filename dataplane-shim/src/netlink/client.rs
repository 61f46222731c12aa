//! Runs a connection of the `rtnetlink` crate on the calling thread.
//!
//! The kernel has queued its answer by the time that a request is sent, and each part of a dump by
//! the time that the one before is read. So there is never anything to wait for but the system call
//! itself, which may block for the RTNL lock and would hold up a runtime's other tasks.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::BufMut;
use futures_util::StreamExt;
use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP_INTR, NetlinkPayload};
use rtnetlink::proto::{self, ConnectionHandle, NetlinkCodec};
use rtnetlink::sys::{AsyncSocket, Socket, SocketAddr};

use super::{Message, RawMessage, Refusal, Request};

/// What the socket has done, for [`drive`] to see while the connection owns the socket.
#[derive(Default)]
struct Progress {
    received: Cell<usize>,
    /// A turn ends after one datagram, so that a large dump is never queued whole.
    has_moved: Cell<bool>,
    /// The connection would only log it.
    error: RefCell<Option<io::Error>>,
}

struct Blocking<'a>(&'a mut Socket, &'a Progress);

impl Blocking<'_> {
    fn call<T>(&self, mut call: impl FnMut(&Socket) -> io::Result<T>) -> Poll<io::Result<T>> {
        loop {
            match call(self.0) {
                Ok(result) => {
                    self.1.has_moved.set(true);
                    return Poll::Ready(Ok(result));
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => *self.1.error.borrow_mut() = Some(error),
            }
            return Poll::Pending;
        }
    }

    fn receive<T>(&self, call: impl FnMut(&Socket) -> io::Result<T>) -> Poll<io::Result<T>> {
        if self.1.has_moved.get() {
            return Poll::Pending;
        }
        let poll = self.call(call);
        self.1
            .received
            .update(|it| it + usize::from(poll.is_ready()));
        poll
    }
}

impl AsyncSocket for Blocking<'_> {
    fn socket_ref(&self) -> &Socket {
        self.0
    }

    fn socket_mut(&mut self) -> &mut Socket {
        self.0
    }

    fn new(_: isize) -> io::Result<Self> {
        Err(io::Error::other("it can only borrow a socket"))
    }

    fn poll_send(&self, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.call(|socket| socket.send(bytes, 0))
    }

    fn poll_send_to(
        &self,
        _: &mut Context<'_>,
        bytes: &[u8],
        to: &SocketAddr,
    ) -> Poll<io::Result<usize>> {
        self.call(|socket| socket.send_to(bytes, to, 0))
    }

    fn poll_recv<B: BufMut>(&self, cx: &mut Context<'_>, buffer: &mut B) -> Poll<io::Result<()>> {
        self.poll_recv_from(cx, buffer).map_ok(drop)
    }

    fn poll_recv_from<B: BufMut>(
        &self,
        _: &mut Context<'_>,
        buffer: &mut B,
    ) -> Poll<io::Result<SocketAddr>> {
        self.receive(|socket| Ok(socket.recv_from(buffer, libc::MSG_DONTWAIT)?.1))
    }

    fn poll_recv_from_full(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Vec<u8>, SocketAddr)>> {
        let mut datagram = Vec::with_capacity(64 << 10);
        self.poll_recv_from(cx, &mut datagram)
            .map_ok(|from| (datagram, from))
    }
}

/// Goes on until the socket is empty, so that no answer is left for the next request. `None` if the
/// work waits for an answer that has not come.
fn drive<T>(
    connection: impl Future<Output = ()>,
    progress: &Progress,
    work: impl Future<Output = T>,
) -> io::Result<Option<T>> {
    let (mut connection, mut work) = (pin!(connection), pin!(work));
    let (cx, mut result) = (&mut Context::from_waker(Waker::noop()), None);
    loop {
        if result.is_none()
            && let Poll::Ready(done) = work.as_mut().poll(cx)
        {
            result = Some(done);
        }
        let has_ended = connection.as_mut().poll(cx).is_ready();
        if let Some(error) = progress.error.take() {
            return Err(error);
        }
        if has_ended || !progress.has_moved.take() {
            return Ok(result);
        }
    }
}

fn unanswered() -> io::Error {
    io::Error::from_raw_os_error(libc::EBADMSG)
}

pub(super) fn run<T>(
    socket: &mut Socket,
    work: impl AsyncFnOnce(rtnetlink::Handle) -> T,
) -> io::Result<T> {
    let progress = Progress::default();
    let (connection, handle, _unsolicited) = rtnetlink::from_socket(Blocking(socket, &progress));
    drive(connection, &progress, work(handle))?.ok_or_else(unanswered)
}

fn run_raw<T>(
    socket: &mut Socket,
    work: impl AsyncFnOnce(ConnectionHandle<RawMessage>, &Progress) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let progress = Progress::default();
    let (mut connection, handle, _unsolicited) =
        proto::from_socket_with_codec::<_, _, NetlinkCodec>(Blocking(socket, &progress));
    connection.set_forward_done(true);
    drive(connection, &progress, work(handle, &progress))?.ok_or_else(unanswered)?
}

fn send(
    handle: &ConnectionHandle<RawMessage>,
    message: RawMessage,
) -> io::Result<impl StreamExt<Item = netlink_packet_core::NetlinkMessage<RawMessage>> + use<>> {
    let replies = handle.request(message.into_netlink(), SocketAddr::new(0, 0));
    replies.map_err(|error| io::Error::other(error.to_string()))
}

/// Sends every request, whatever becomes of those before it.
pub(super) fn transact(socket: &mut Socket, requests: &[Request]) -> Result<(), Refusal> {
    run_raw(socket, async |handle, _| {
        let mut first = None;
        for request in requests {
            let mut replies = send(&handle, request.clone().into_raw(NLM_F_ACK))?;
            while let Some(reply) = replies.next().await {
                first = first.or(Refusal::of(&reply.payload));
            }
        }
        first.map_or(Ok(()), Err)
    })
}

pub(super) fn query(
    socket: &mut Socket,
    request: Request,
    mut each: impl FnMut(usize, Option<Message<'_>>),
) -> Result<bool, Refusal> {
    run_raw(socket, async |handle, progress| {
        let (mut replies, mut consistent) = (send(&handle, request.into_raw(NLM_F_ACK))?, true);
        while let Some(reply) = replies.next().await {
            consistent &= reply.header.flags & NLM_F_DUMP_INTR == 0;
            match &reply.payload {
                NetlinkPayload::InnerMessage(it) => each(progress.received.get(), Some(it.view())),
                end => match Refusal::of(end) {
                    Some(refusal) => return Err(refusal),
                    None => each(progress.received.get(), None),
                },
            }
        }
        Ok(consistent)
    })
}
