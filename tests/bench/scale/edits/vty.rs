//! A session on the socket that vtysh would use.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};

use super::router::FOLDER;
use crate::vpn::router::poll;

pub struct Vty(BufReader<UnixStream>);

impl Vty {
    pub fn connect() -> Result<Self> {
        let path = format!("{FOLDER}/pathd.vty");
        let stream = poll("vtysh's socket", || Ok(UnixStream::connect(&path).ok()))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn accept(&mut self, lines: &str) -> Result<()> {
        lines.lines().try_for_each(|line| self.expect(line, true))
    }

    pub fn refuse(&mut self, line: &str) -> Result<()> {
        self.expect(line, false)
    }

    /// A reply ends with three NULs and a status.
    fn expect(&mut self, line: &str, succeeds: bool) -> Result<()> {
        self.0.get_mut().write_all(format!("{line}\0").as_bytes())?;
        let (mut text, mut end) = (Vec::new(), [0; 3]);
        self.0.read_until(0, &mut text)?;
        self.0.read_exact(&mut end)?;
        let text = String::from_utf8_lossy(&text);
        ensure!(
            (end[2] == 0) == succeeds,
            "`{line}` was answered with {text:?}"
        );
        Ok(())
    }
}
