//! A socket for requests and dumps.

use std::{fmt, io};

use netlink_packet_core::{NLM_F_ACK_TLVS, NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR};
use netlink_sys::{Socket, SocketAddr};

use super::{DATAGRAM, Message, Request, attribute_text, messages};

/// Requests in one system call. The receive buffer has room for an error about each.
const BATCH: usize = 512;
const SOCKET_BUFFER: usize = 4 << 20;

/// The kernel's answer to a request that failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub errno: i32,
    /// The kernel's own words, where it has any.
    pub message: Option<String>,
}

impl Refusal {
    /// Reads an error or the end of a dump. `None` means success.
    fn parse(message: Message<'_>) -> Option<Self> {
        const NLMSGERR_ATTR_MSG: u16 = 1;
        let code = i32::from_ne_bytes(*message.payload.first_chunk()?);
        // An error repeats the request's header, and no more because of NETLINK_CAP_ACK.
        let fixed = if message.kind == NLMSG_ERROR { 20 } else { 4 };
        (code < 0).then(|| Self {
            errno: code.saturating_neg(),
            message: attribute_text(message.payload, fixed, NLMSGERR_ATTR_MSG)
                .filter(|_| message.flags & NLM_F_ACK_TLVS != 0),
        })
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.message {
            Some(message) => f.write_str(message),
            None => io::Error::from_raw_os_error(self.errno).fmt(f),
        }
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        let kind = Self::from_raw_os_error(refusal.errno).kind();
        Self::new(kind, refusal.to_string())
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self {
            errno: error.raw_os_error().unwrap_or(libc::EIO),
            message: None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Connection {
    socket: Socket,
    port: u32,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Connection {
    /// Opens a socket in the calling thread's namespace.
    pub fn open(protocol: i32) -> io::Result<Self> {
        let mut socket = Socket::new(protocol as isize)?;
        let port = socket.bind_auto()?.port_number();
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        // Makes the kernel heed the filters in a dump request.
        socket.set_netlink_get_strict_chk(true)?;
        packet_io::set_receive_buffer(&socket, SOCKET_BUFFER)?;
        packet_io::set_send_buffer(&socket, SOCKET_BUFFER)?;
        Ok(Self {
            socket,
            port,
            sequence: 0,
            buffer: Vec::with_capacity(DATAGRAM),
        })
    }

    /// The sender that the kernel names in the notifications that these requests cause.
    pub fn port(&self) -> u32 {
        self.port
    }

    /// Sends the requests in order, and returns each one's result.
    pub fn execute(&mut self, requests: &[Request]) -> Vec<Result<(), Refusal>> {
        let batches = requests.chunks(BATCH);
        batches.flat_map(|batch| self.exchange(batch)).collect()
    }

    /// Sends the requests in one datagram, and returns the first error.
    pub fn transact(&mut self, requests: &[Request]) -> Result<(), Refusal> {
        self.exchange(requests).into_iter().collect()
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<Result<(), Refusal>> {
        let mut results = vec![Ok(()); requests.len()];
        let outcome = self.send(requests).and_then(|first| {
            self.drain(first, |_, index, message| {
                if let (NLMSG_ERROR, Some(result)) = (message.kind, results.get_mut(index)) {
                    *result = Refusal::parse(message).map_or(Ok(()), Err);
                }
            })
        });
        if let Err(error) = outcome {
            results.fill(Err(error.into()));
        }
        results
    }

    /// Gives `each` the replies to a query or a dump. Returns whether they are consistent, which a
    /// dump is not if the table changed under it.
    pub fn query(
        &mut self,
        request: Request,
        mut each: impl FnMut(Message<'_>),
    ) -> Result<bool, Refusal> {
        self.query_in_parts(request, |_, message| {
            if !matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                each(message);
            }
        })
    }

    /// The same with the number of each reply's datagram, and with the reply that ends them.
    pub fn query_in_parts(
        &mut self,
        request: Request,
        mut each: impl FnMut(usize, Message<'_>),
    ) -> Result<bool, Refusal> {
        let first = self.send(&[request])?;
        let (mut consistent, mut refusal) = (true, None);
        // Each read makes the kernel queue the next part of a dump.
        self.drain(first, |part, index, message| {
            if index == 0 {
                consistent &= message.flags & NLM_F_DUMP_INTR == 0;
                if matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                    refusal = Refusal::parse(message);
                }
                each(part, message);
            }
        })?;
        refusal.map_or(Ok(consistent), Err)
    }

    /// Returns the first request's sequence number.
    fn send(&mut self, requests: &[Request]) -> io::Result<u32> {
        let first = self.sequence;
        self.buffer.clear();
        for request in requests {
            request.append_to(&mut self.buffer, self.sequence);
            self.sequence = self.sequence.wrapping_add(1);
        }
        // An nftables transaction is one datagram, however large its sets are.
        if self.buffer.len() > SOCKET_BUFFER {
            packet_io::set_send_buffer(&self.socket, self.buffer.len())?;
        }
        let sent = self.socket.send(&self.buffer, 0);
        self.buffer.clear();
        self.buffer.shrink_to(DATAGRAM.max(SOCKET_BUFFER / 16));
        sent?;
        Ok(first)
    }

    /// Gives `each` all queued replies, with the number of their datagram and the position of the
    /// request that they answer.
    fn drain(
        &mut self,
        first: u32,
        mut each: impl FnMut(usize, usize, Message<'_>),
    ) -> io::Result<()> {
        let mut part = 0;
        loop {
            part += 1;
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, libc::MSG_DONTWAIT) {
                Ok(_) => messages(&self.buffer).for_each(|message| {
                    each(part, message.sequence.wrapping_sub(first) as usize, message)
                }),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}
