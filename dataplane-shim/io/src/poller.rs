//! Lets a worker sleep until there is work.
//!
//! A [`Poller`] is on a socket's wait queue only while the worker sleeps, so a busy socket does not
//! pay a wake-up call for each packet. But each wait costs in proportion to the sockets. A
//! [`ReadySet`] is the other way round, and so for the quiet ones.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

#[derive(Debug, Default)]
pub struct Poller(Vec<libc::pollfd>);

impl Poller {
    /// Waits until one of `sources` is readable or in error; without a timeout, for as long as that
    /// takes. A signal ends the wait early.
    pub fn wait<'a>(
        &mut self,
        sources: impl Iterator<Item = BorrowedFd<'a>>,
        timeout: Option<Duration>,
    ) {
        self.0.clear();
        self.0.extend(sources.map(|source| libc::pollfd {
            fd: source.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        }));
        let timeout = timeout.map_or(-1, |time| time.as_millis().try_into().unwrap_or(i32::MAX));
        // SAFETY: the pointer and the count describe the vector.
        unsafe { libc::poll(self.0.as_mut_ptr(), self.0.len() as libc::nfds_t, timeout) };
    }

    /// Whether the source at this position was readable after the last wait.
    pub fn is_readable(&self, index: usize) -> bool {
        self.has(index, libc::POLLIN)
    }

    pub fn has_error(&self, index: usize) -> bool {
        self.has(index, libc::POLLERR)
    }

    fn has(&self, index: usize, event: libc::c_short) -> bool {
        self.0.get(index).is_some_and(|fd| fd.revents & event != 0)
    }
}

/// Any number of sources, each known by a token. It is itself readable while one of them is.
#[derive(Debug)]
pub struct ReadySet {
    epoll: Epoll,
    events: Vec<EpollEvent>,
}

impl ReadySet {
    pub fn new() -> io::Result<Self> {
        const AT_ONCE: usize = 256;
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            events: vec![EpollEvent::empty(); AT_ONCE],
        })
    }

    /// It stays until it is removed, or the last descriptor of its file is closed.
    pub fn add(&self, source: BorrowedFd<'_>, token: usize) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, token as u64);
        Ok(self.epoll.add(source, event)?)
    }

    /// Does nothing if it is not there.
    pub fn remove(&self, source: BorrowedFd<'_>) {
        let _ = self.epoll.delete(source);
    }

    /// As [`Poller::wait`]. Returns the tokens of the sources that are readable or in error, each
    /// with whether it is in error. If there are hundreds, the next call returns the others.
    pub fn wait(&mut self, timeout: Option<Duration>) -> impl Iterator<Item = (usize, bool)> {
        let limited = |time: Duration| time.try_into().unwrap_or(EpollTimeout::MAX);
        let timeout = timeout.map_or(EpollTimeout::NONE, limited);
        let count = self.epoll.wait(&mut self.events, timeout).unwrap_or(0);
        self.events.iter().take(count).map(|event| {
            let has_error = event.events().contains(EpollFlags::EPOLLERR);
            (event.data() as usize, has_error)
        })
    }
}

impl AsFd for ReadySet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

/// Lets a tokio task wait until `source` is readable. Must run inside the runtime.
pub fn watch(source: BorrowedFd<'_>) -> io::Result<AsyncFd<OwnedFd>> {
    let source = source.try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) }?)
}

/// Ends another thread's wait.
#[derive(Debug)]
pub struct Waker(EventFd);

impl Waker {
    pub fn new() -> io::Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        Ok(Self(EventFd::from_flags(flags)?))
    }

    pub fn wake(&self) {
        // Fails only if the counter is full, and then the thread is woken already.
        let _ = self.0.write(1);
    }

    pub fn reset(&self) {
        let _ = self.0.read();
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
