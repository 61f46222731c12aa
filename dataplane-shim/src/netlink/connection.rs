//! A socket for requests and dumps.

use std::io;

use netlink_sys::{Socket, SocketAddr};

use super::bulk::Writer;
use super::{Message, NamespaceHandle, Refusal, Request, client};

/// Has room for a batch of requests, and for an error about each.
pub(super) const SOCKET_BUFFER: usize = 4 << 20;

/// Linux handles a request within the call that sends it, where it may wait for the RTNL lock. So
/// every method here blocks its thread.
#[derive(Debug)]
pub(crate) struct Connection {
    socket: Socket,
    protocol: i32,
    port: u32,
    writer: Writer,
    namespace: Option<NamespaceHandle>,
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
            protocol,
            port,
            writer: Writer::default(),
            namespace: None,
        })
    }

    /// Makes it the connection for the routes of a namespace that is mirrored.
    pub fn belonging_to(self, namespace: NamespaceHandle) -> Self {
        let namespace = Some(namespace);
        Self { namespace, ..self }
    }

    pub fn namespace(&self) -> Option<&NamespaceHandle> {
        self.namespace.as_ref()
    }

    /// The sender that the kernel names in the notifications that these requests cause.
    pub fn port(&self) -> u32 {
        self.port
    }

    /// Makes requests with the `rtnetlink` crate's builders. `work` may await nothing else.
    pub fn rtnetlink<T>(
        &mut self,
        work: impl AsyncFnOnce(rtnetlink::Handle) -> Result<T, rtnetlink::Error>,
    ) -> Result<T, Refusal> {
        Ok(client::run(&mut self.socket, work)??)
    }

    /// For routes and next hops in bulk: sends the requests in order, and returns each one's result.
    pub fn execute(&mut self, requests: &[Request]) -> Vec<Result<(), Refusal>> {
        self.writer.execute(&self.socket, requests)
    }

    /// Sends the requests in order, and returns the first error. An nftables transaction goes in one
    /// datagram.
    pub fn transact(&mut self, requests: &[Request]) -> Result<(), Refusal> {
        match self.protocol {
            libc::NETLINK_NETFILTER => self
                .writer
                .exchange(&self.socket, requests)
                .into_iter()
                .collect(),
            _ => client::transact(&mut self.socket, requests),
        }
    }

    /// Gives `each` the replies to a query or a dump. Returns whether they are consistent, which a
    /// dump is not if the table changed under it.
    pub fn query(
        &mut self,
        request: Request,
        mut each: impl FnMut(Message<'_>),
    ) -> Result<bool, Refusal> {
        self.query_in_parts(request, |_, message| {
            message.into_iter().for_each(&mut each)
        })
    }

    /// The same with the number of each reply's datagram, and with `None` for the end of a dump.
    pub fn query_in_parts(
        &mut self,
        request: Request,
        each: impl FnMut(usize, Option<Message<'_>>),
    ) -> Result<bool, Refusal> {
        client::query(&mut self.socket, request, each)
    }
}
