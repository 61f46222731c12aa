//! A daemon's side of one vtysh session.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

/// Twice what vtysh reads as one line of a file.
pub const LONGEST_LINE: usize = 16 << 10;

/// How a command ended, by the numbers in FRR's `lib/command.h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Success = 0,
    /// vtysh stays in its mode, and exits with an error in the end.
    Failed = 13,
}

/// What vtysh prints for a command, and how the command ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub text: String,
    pub status: Status,
}

impl Reply {
    pub fn done() -> Self {
        Self::text("")
    }

    pub fn text(text: impl Into<String>) -> Self {
        let (text, status) = (text.into(), Status::Success);
        Self { text, status }
    }

    /// Worded as FRR words a refusal.
    pub fn refusal(why: impl std::fmt::Display) -> Self {
        let (text, status) = (format!("% {why}\n"), Status::Failed);
        Self { text, status }
    }

    fn encode(&self) -> Vec<u8> {
        // vtysh takes any NUL for the start of the trailer, and aborts if it is not.
        let text = self.text.bytes().filter(|byte| *byte != 0);
        text.chain([0, 0, 0, self.status as u8]).collect()
    }
}

/// Lines come in, and each must get one [`Reply`].
#[derive(Debug)]
pub struct Connection<S = UnixStream>(BufReader<S>);

impl Connection {
    /// The user who has connected.
    pub fn user(&self) -> io::Result<u32> {
        Ok(self.0.get_ref().peer_cred()?.uid())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    /// The next line as it was typed, or `None` when vtysh has left. A line longer than
    /// [`LONGEST_LINE`] is refused, and is an error that ends the session.
    pub async fn line(&mut self) -> io::Result<Option<String>> {
        let mut line = Vec::new();
        let mut bounded = (&mut self.0).take(LONGEST_LINE as u64 + 1);
        bounded.read_until(0, &mut line).await?;
        match line.as_slice() {
            [text @ .., 0] => Ok(Some(String::from_utf8_lossy(text).into_owned())),
            // Half a command may well be another command.
            cut if cut.len() <= LONGEST_LINE => Ok(None),
            _ => {
                let why = format!("A line may have at most {LONGEST_LINE} bytes");
                self.reply(&Reply::refusal(&why)).await?;
                Err(io::Error::new(ErrorKind::InvalidData, why))
            }
        }
    }

    pub async fn reply(&mut self, reply: &Reply) -> io::Result<()> {
        self.0.write_all(&reply.encode()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn after(bytes: &[u8]) -> (Connection, UnixStream) {
        let (ours, mut vtysh) = UnixStream::pair().unwrap();
        vtysh.write_all(bytes).await.unwrap();
        vtysh.shutdown().await.unwrap();
        (Connection::new(ours), vtysh)
    }

    #[tokio::test]
    async fn lines_end_at_a_nul_and_one_that_was_cut_short_is_dropped() {
        let (mut connection, _vtysh) = after(b"enable\0 name \xff\n\0no index 1").await;
        assert_eq!(connection.line().await.unwrap().unwrap(), "enable");
        let second = connection.line().await.unwrap().unwrap();
        assert_eq!(second, " name \u{fffd}\n");
        assert_eq!(connection.line().await.unwrap(), None);
    }

    #[tokio::test]
    async fn the_longest_line_is_taken_and_a_longer_one_refused() {
        let longest = vec![b'a'; LONGEST_LINE];
        let (mut connection, mut vtysh) = after(&[&longest, &b"\0a"[..], &longest].concat()).await;
        assert_eq!(
            connection.line().await.unwrap().unwrap().as_bytes(),
            longest
        );
        assert!(connection.line().await.is_err());
        drop(connection);
        let mut reply = Vec::new();
        vtysh.read_to_end(&mut reply).await.unwrap();
        assert_eq!(reply, b"% A line may have at most 16384 bytes\n\0\0\0\x0d");
    }

    #[test]
    fn a_reply_has_no_nul_before_its_trailer() {
        assert_eq!(Reply::text("a\0b").encode(), b"ab\0\0\0\0");
    }
}
