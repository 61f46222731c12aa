//! A connection that stays open, for mgmtd.
//!
//! Whenever any of its sessions ends, mgmtd discards what is not yet committed, and tells no one.
//! While vtysh loads `frr.conf`, that is all static routes and all of zebra's configuration.

use std::path::Path;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::{Cause, read_reply};

/// Only mgmtd closes it, or else dropping this.
#[derive(Default)]
pub(crate) struct Lasting {
    stream: Option<UnixStream>,
    /// As much of an awaited reply as has come.
    reply: Option<Vec<u8>>,
}

impl Lasting {
    /// For one command, again and again: a late answer serves the next call. It is safe to cancel.
    pub async fn ask(&mut self, socket: &Path, command: &str, timeout: Duration) -> Option<String> {
        let outcome = tokio::time::timeout(timeout, self.exchange(socket, command)).await;
        let outcome = outcome.ok()?;
        self.reply = None;
        if !matches!(outcome, Ok(_) | Err(Cause::Refused { .. })) {
            self.stream = None;
        }
        outcome.ok()
    }

    async fn exchange(&mut self, socket: &Path, command: &str) -> Result<String, Cause> {
        let stream = match &mut self.stream {
            Some(stream) => stream,
            None => self.stream.insert(UnixStream::connect(socket).await?),
        };
        if self.reply.is_none() {
            // Nothing else is in the socket's buffer, so this is one write.
            (stream.write_all(&[command.as_bytes(), &[0]].concat())).await?;
        }
        read_reply(stream, self.reply.get_or_insert_default()).await
    }
}
