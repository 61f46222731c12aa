//! The locks that keep a second srv6d out, and that no other user can hold against the first.
//!
//! srv6d 0.1.0 locks the network namespace and `state-dir` themselves with `flock`, as anyone can
//! who may open them. Those locks are still taken, but they keep this srv6d out only if another
//! srv6d holds them.
//!
//! A process that has been killed keeps its locks for a moment. Its successor waits for that.

use std::fs::{self, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt::PeerCredentials};
use nix::sys::stat::{major, minor};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;
use tokio::task::JoinSet;

/// How the name of each srv6d's abstract socket begins.
const PRESENCE: &str = "srv6d/running/";
/// For a process that is ending. An earlier release takes so long with a thousand ports.
const PATIENCE: Duration = Duration::from_secs(180);
const PAUSE: Duration = Duration::from_millis(10);

/// Keeps a second srv6d out of this network namespace, whatever its `state-dir`. Each would take
/// the other's routes for its own leftovers.
///
/// Each listens on an abstract socket, and then looks for another's. The name is random, so nobody
/// can take it first, and the kernel tells whose socket it is, so nobody can pose as srv6d.
pub struct NamespaceLock {
    _namespace: File,
    _presence: JoinSet<()>,
}

impl NamespaceLock {
    /// Must run inside a tokio runtime.
    pub fn take() -> anyhow::Result<Self> {
        const PATH: &str = "/proc/self/ns/net";
        const TAKEN: &str = "another srv6d is running in this network namespace";
        let namespace = File::open(PATH).with_context(|| format!("cannot open {PATH}"))?;
        if !share_with_strangers(&namespace).with_context(|| format!("cannot lock {PATH}"))? {
            bail!(TAKEN);
        }
        let name = format!("{PRESENCE}{:016x}", RandomState::new().hash_one(()));
        let listener = listen(&name).context("cannot open an abstract Unix socket")?;
        let other = is_another_present(&name);
        if other.context("cannot look for another srv6d in /proc/net/unix")? {
            bail!(TAKEN);
        }
        let mut presence = JoinSet::new();
        // A full backlog would hide it.
        presence.spawn(async move {
            loop {
                if let Err(error) = listener.accept().await {
                    crate::support::descriptors::pause_accepting("the namespace's lock", error)
                        .await;
                }
            }
        });
        Ok(Self {
            _namespace: namespace,
            _presence: presence,
        })
    }
}

fn listen(name: &str) -> io::Result<UnixListener> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address(name)?)?;
    socket.listen(128)?;
    socket.set_nonblocking(true)?;
    UnixListener::from_std(socket.into())
}

fn is_another_present(own: &str) -> io::Result<bool> {
    let sockets = fs::read("/proc/thread-self/net/unix")?;
    let sockets = String::from_utf8_lossy(&sockets);
    let names = (sockets.lines()).filter_map(|line| Some(line.split_once(" @")?.1));
    let mut others = names.filter(|name| name.starts_with(PRESENCE) && *name != own);
    let is_present = |name: &str| {
        let owner = || owner_of(name).ok().filter(|it| is_trusted(it.uid()));
        !outwait(|| owner().map(|it| it.pid().to_string()))
    };
    Ok(others.any(is_present))
}

fn owner_of(name: &str) -> io::Result<UnixCredentials> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // A stranger's socket may never accept.
    socket.set_nonblocking(true)?;
    socket.connect(&address(name)?)?;
    Ok(getsockopt(&socket, PeerCredentials)?)
}

fn address(name: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{name}"))
}

/// Keeps a second srv6d out of `state-dir`. The kernel releases it however the process ends.
pub struct FolderLock {
    _folder: File,
    _file: Option<File>,
}

impl FolderLock {
    /// `None` if another srv6d has it.
    pub fn take(path: &Path) -> io::Result<Option<Self>> {
        let (folder, path) = (File::open(path)?, path.join("lock"));
        let mut options = File::options();
        let file = options.append(true).create(true).mode(0o600).open(&path);
        // On a disk that is full or read-only, srv6d must still start.
        let file = file.or_else(|_| File::open(&path)).ok();
        let is_free = share_with_strangers(&folder)? && file.as_ref().map_or(Ok(true), lock)?;
        Ok(is_free.then_some(Self {
            _folder: folder,
            _file: file,
        }))
    }
}

fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Returns whether it has locked `file`.
fn lock(file: &File) -> io::Result<bool> {
    share_with_strangers(file)?;
    try_lock(file)
}

/// Locks `file` if it can. Returns false only if another srv6d has locked it, and goes on running.
fn share_with_strangers(file: &File) -> io::Result<bool> {
    if try_lock(file)? {
        return Ok(true);
    }
    let metadata = file.metadata()?;
    let (device, inode) = (metadata.dev(), metadata.ino());
    let id = format!("{:02x}:{:02x}:{inode}", major(device), minor(device));
    let holder = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "FLOCK", _, "WRITE", pid, locked, ..] if locked == id && is_srv6d(pid) => {
            Some(pid.to_owned())
        }
        _ => None,
    };
    let is_free = outwait(|| {
        fs::read_to_string("/proc/locks")
            .ok()?
            .lines()
            .find_map(holder)
    });
    Ok(try_lock(file)? || is_free)
}

/// Waits for as long as `holder` names a process that is ending. Returns whether it then names none.
fn outwait(holder: impl Fn() -> Option<String>) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while let Some(pid) = holder() {
        if !is_ending(&pid) || Instant::now() >= deadline {
            // It may have gone since.
            return holder().is_none();
        }
        std::thread::sleep(PAUSE);
    }
    true
}

/// Whether its first thread has been sent SIGKILL, is acting on that, or has ended (proc(5)).
fn is_ending(pid: &str) -> bool {
    const KILL: u64 = 1 << 8;
    const EXITING_OR_SIGNALED: u64 = 0x404;
    let stat = fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
    let stat = String::from_utf8_lossy(&stat);
    let fields = stat.rsplit_once(") ").unwrap_or_default().1;
    let field = |number: usize| fields.split(' ').nth(number - 3)?.parse::<u64>().ok();
    let has = |number, bits| field(number).is_some_and(|it| it & bits != 0);
    has(9, EXITING_OR_SIGNALED) || has(31, KILL)
}

/// The name is needed too: a lock can outlive the process that took it, whose id is then reused.
fn is_srv6d(pid: &str) -> bool {
    let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let users = status.lines().find_map(|line| line.strip_prefix("Uid:"));
    let user = users.and_then(|it| it.split_whitespace().next()?.parse().ok());
    let threads = fs::read_dir(format!("/proc/{pid}/task"));
    let mut names = (threads.into_iter().flatten().flatten())
        .filter_map(|thread| fs::read(thread.path().join("comm")).ok());
    user.is_some_and(is_trusted) && names.any(|name| name.starts_with(b"srv6d"))
}

fn is_trusted(user: u32) -> bool {
    user == 0 || user == nix::unistd::geteuid().as_raw()
}
