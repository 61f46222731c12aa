//! A TUN or TAP device, through which IP packets or frames pass between srv6d and the kernel.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;

use crate::keeper::Twinned;

/// The device, and each route through it, goes away when this is closed, however the process ends,
/// unless it is persistent.
#[derive(Debug)]
pub struct Tun {
    file: Twinned<File>,
    name: String,
    ifindex: u32,
}

impl Tun {
    /// Makes a device in the calling thread's namespace. The kernel fills in a `%d` in `pattern`.
    pub fn create(pattern: &str) -> io::Result<Self> {
        Self::open(pattern, libc::IFF_TUN)
    }

    /// As [`Self::create`], but for Ethernet frames.
    pub fn create_tap(pattern: &str) -> io::Result<Self> {
        Self::open(pattern, libc::IFF_TAP)
    }

    fn open(pattern: &str, kind: libc::c_int) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let mut request = crate::ethtool::request_for(pattern.as_bytes());
        request.ifr_ifru.ifru_flags = (kind | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
        let name = crate::ethtool::name_in(&request);
        let ifindex = nix::net::if_::if_nametoindex(name.as_str())?;
        Ok(Self {
            file: Twinned::new(file),
            name,
            ifindex,
        })
    }

    /// A persistent device stays when this is closed, without a carrier, and drops what it is given.
    pub fn set_persistent(&self, persistent: bool) -> io::Result<()> {
        let (file, value) = (self.file.as_raw_fd(), libc::c_ulong::from(persistent));
        // SAFETY: TUNSETPERSIST takes its argument by value, and touches no memory of ours.
        Errno::result(unsafe { libc::ioctl(file, libc::TUNSETPERSIST, value) })?;
        Ok(())
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn ifindex(&self) -> u32 {
        self.ifindex
    }

    /// Reads one packet, if one is there.
    pub fn read(&self, buffer: &mut [u8]) -> Option<usize> {
        (&*self.file).read(buffer).ok()
    }

    pub fn write(&self, packet: &[u8]) -> io::Result<()> {
        (&*self.file).write(packet).map(drop)
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
