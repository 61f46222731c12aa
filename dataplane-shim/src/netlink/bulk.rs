//! Sends many requests in one system call, and asks for no acknowledgements.
//!
//! The kernel handles a request within `send`: afterwards, what it has not answered with an error
//! has succeeded.

use std::io;

use netlink_packet_core::NLMSG_ERROR;
use netlink_sys::Socket;

use super::connection::SOCKET_BUFFER;
use super::{Refusal, Request, messages};

/// Requests in one system call.
const BATCH: usize = 512;
/// Larger than any error that the kernel builds.
const DATAGRAM: usize = 64 << 10;

#[derive(Debug, Default)]
pub(super) struct Writer {
    sequence: u32,
}

impl Writer {
    pub fn execute(&mut self, socket: &Socket, requests: &[Request]) -> Vec<Result<(), Refusal>> {
        let batches = requests.chunks(BATCH);
        batches
            .flat_map(|batch| self.exchange(socket, batch))
            .collect()
    }

    /// Sends the requests in one datagram.
    pub fn exchange(&mut self, socket: &Socket, requests: &[Request]) -> Vec<Result<(), Refusal>> {
        let (first, mut results) = (self.sequence, vec![Ok(()); requests.len()]);
        let sent = self.send(socket, requests);
        if let Err(error) = sent.and_then(|()| read_errors(socket, first, &mut results)) {
            results.fill(Err(error.into()));
        }
        results
    }

    fn send(&mut self, socket: &Socket, requests: &[Request]) -> io::Result<()> {
        let mut datagram = Vec::new();
        for request in requests {
            request.append_to(&mut datagram, self.sequence);
            self.sequence = self.sequence.wrapping_add(1);
        }
        // An nftables transaction is one datagram, however large its sets are.
        if datagram.len() > SOCKET_BUFFER {
            packet_io::set_send_buffer(socket, datagram.len())?;
        }
        socket.send(&datagram, 0).map(drop)
    }
}

/// `first` is the sequence number of the first request.
fn read_errors(socket: &Socket, first: u32, results: &mut [Result<(), Refusal>]) -> io::Result<()> {
    let mut datagram = Vec::with_capacity(DATAGRAM);
    loop {
        datagram.clear();
        match socket.recv(&mut datagram, libc::MSG_DONTWAIT) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            received => received?,
        };
        for error in messages(&datagram).filter(|it| it.kind == NLMSG_ERROR) {
            if let Some(result) = results.get_mut(error.sequence.wrapping_sub(first) as usize) {
                *result = Refusal::parse(error.payload).map_or(Ok(()), Err);
            }
        }
    }
}
