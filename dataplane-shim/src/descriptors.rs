//! The process's file descriptors. Each VRF and port takes several for good, and must leave some
//! for BGP, the API and the state files.

use std::{fs, io};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

const OPEN: &str = "/proc/self/fd";
/// The most that are kept from VRFs and ports. Of a small limit, an eighth is.
const RESERVE: u64 = 64;

/// How many file descriptors this process has open, and may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Descriptors {
    pub open: u64,
    pub limit: u64,
}

impl Descriptors {
    /// Raises the soft limit to the hard one. A shell's 1,024 is only for programs that use `select`.
    pub fn raise_limit() -> io::Result<()> {
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
    }

    pub fn count() -> Self {
        let limit = limit();
        let open = match fs::metadata(OPEN).map(|it| it.len()) {
            // Since Linux 6.2, the folder's size is the count.
            Ok(open @ 1..) => open,
            _ => match fs::read_dir(OPEN) {
                Ok(entries) => (entries.count() as u64).saturating_sub(1),
                Err(error) if error.raw_os_error() == Some(libc::EMFILE) => limit,
                Err(_) => 0,
            },
        };
        Self { open, limit }
    }

    /// Whether so few are left that no further VRF or port is taken on.
    pub fn are_scarce(self) -> bool {
        self.open.saturating_add(RESERVE.min(self.limit / 8)) > self.limit
    }

    /// Fails as `open` would, if they are scarce.
    pub(crate) fn keep_reserve() -> io::Result<()> {
        // Before Linux 6.2, counting takes a millisecond for each thousand.
        let limit = limit();
        let at_most = table_size().map(|open| Self { open, limit });
        match at_most.is_none_or(Self::are_scarce) && Self::count().are_scarce() {
            true => Err(io::Error::from_raw_os_error(libc::EMFILE)),
            false => Ok(()),
        }
    }
}

fn limit() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft)
}

/// The kernel's table of descriptors grows with the highest that has been open.
fn table_size() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let size = status.lines().find_map(|it| it.strip_prefix("FDSize:"))?;
    size.trim().parse().ok()
}
