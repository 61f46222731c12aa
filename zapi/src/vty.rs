//! The protocol that vtysh speaks to FRR's daemons, on `<run dir>/<daemon>.vty`.
//!
//! A request is a command line and a NUL. The reply is text, three NULs and a status byte.
//!
//! [`run`] is the side of vtysh. A daemon's side is a [`Slot`] and its [`Connection`]s.

mod connection;
mod lasting;
mod slot;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

pub use connection::{Connection, LONGEST_LINE, Reply, Status};
pub(crate) use lasting::Lasting;
pub use slot::{Slot, SlotError};

/// Far more than any answer that we ask for.
const LONGEST_REPLY: usize = 16 << 20;

/// A command that got no good answer.
#[derive(Debug, thiserror::Error)]
#[error("cannot run `{command}` on {}: {cause}", socket.display())]
pub struct Error {
    socket: PathBuf,
    command: String,
    cause: Cause,
}

impl Error {
    pub(crate) fn is_timeout(&self) -> bool {
        matches!(self.cause, Cause::Timeout(_))
    }
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("{0}{hint}", hint = hint(.0))]
    Io(#[from] io::Error),
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error("the connection closed before the answer was complete")]
    Closed,
    #[error("the answer is longer than {LONGEST_REPLY} bytes")]
    TooLong,
    #[error("a command cannot contain a NUL")]
    Nul,
    #[error("refused with status {status}: {text}")]
    Refused { status: u8, text: String },
}

/// What to do about a failure to open one of FRR's sockets.
pub(crate) fn hint(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            "; check that FRR is running, with this run directory"
        }
        io::ErrorKind::PermissionDenied => "; run as root or as FRR's user",
        _ => "",
    }
}

/// Runs one command that needs no `enable`, such as a `show`, on a connection of its own, and
/// returns what it prints.
pub async fn run(socket: &Path, command: &str, timeout: Duration) -> Result<String, Error> {
    run_after(socket, &[], command, timeout).await
}

/// One daemon's part of `show running-config`.
pub async fn running_config(socket: &Path, timeout: Duration) -> Result<String, Error> {
    run_after(socket, &["enable"], "write terminal", timeout).await
}

/// The locators of `config`'s zebra that have a prefix, asked without a ZAPI session.
pub async fn locators(config: &crate::Config) -> Result<Vec<crate::Locator>, String> {
    let locators = crate::show::locators(config).await;
    locators.map_err(|why| why.to_string())
}

async fn run_after(
    socket: &Path,
    first: &[&str],
    command: &str,
    timeout: Duration,
) -> Result<String, Error> {
    let session = async {
        if command.contains('\0') {
            return Err(Cause::Nul);
        }
        let mut stream = UnixStream::connect(socket).await?;
        for command in first {
            exchange(&mut stream, command).await?;
        }
        exchange(&mut stream, command).await
    };
    let outcome = tokio::time::timeout(timeout, session).await;
    outcome
        .unwrap_or(Err(Cause::Timeout(timeout)))
        .map_err(|cause| Error {
            socket: socket.to_owned(),
            command: command.to_owned(),
            cause,
        })
}

async fn exchange(stream: &mut UnixStream, command: &str) -> Result<String, Cause> {
    stream
        .write_all(&[command.as_bytes(), &[0]].concat())
        .await?;
    read_reply(stream, &mut Vec::with_capacity(4096)).await
}

async fn read_reply(stream: &mut UnixStream, reply: &mut Vec<u8>) -> Result<String, Cause> {
    loop {
        if stream.read_buf(reply).await? == 0 {
            return Err(Cause::Closed);
        }
        if let [text @ .., 0, 0, 0, status] = reply.as_slice() {
            let text = String::from_utf8_lossy(text);
            return match *status {
                0 => Ok(text.into_owned()),
                status => Err(Cause::Refused {
                    status,
                    text: first_line(&text),
                }),
            };
        }
        if reply.len() > LONGEST_REPLY {
            return Err(Cause::TooLong);
        }
    }
}

/// As much of an answer as fits in an error message.
pub(crate) fn first_line(text: &str) -> String {
    let line = text.trim_start().lines().next().unwrap_or_default();
    line.chars().filter(|c| !c.is_control()).take(120).collect()
}
