//! Lets a process that is killed close its slow descriptors side by side.
//!
//! A packet socket, a TUN device or a BPF link waits for RCU as its last descriptor is closed, and
//! Linux closes a dead process's table in turn. So each has a twin in the table of one of several
//! threads. Those end late, as [`super::Ballast`] does. The process's own table, with its locks and
//! listening sockets, is then free at once, and each thread is left with its share of the waiting.

use std::fs::{File, read_link};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use super::{Keeper, STACK, ballast};

/// So many close in turn in about the time for which the threads would wait.
const WITHOUT_TWINS: usize = 24;
/// A further thread is started when each has so many.
const SHARE: usize = 16;
const MOST_THREADS: usize = 64;
/// In RCU periods. If the process's table outlasts that, its descriptors only close in turn again.
const DELAY: usize = 8;

static ALONE: AtomicUsize = AtomicUsize::new(0);
static TABLES: Mutex<Vec<Weak<Table>>> = Mutex::new(Vec::new());

/// A descriptor that is slow to close. Dropping it closes it, as if it had no twin.
#[derive(Debug)]
pub(crate) struct Twinned<T> {
    /// It goes first, so that the waiting falls to the thread that drops this.
    _twin: Twin,
    value: T,
}

impl<T: AsFd> Twinned<T> {
    pub fn new(value: T) -> Self {
        let _twin = Twin::of(value.as_fd());
        Self { _twin, value }
    }
}

impl<T> Deref for Twinned<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: AsFd> AsFd for Twinned<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.value.as_fd()
    }
}

/// Its table and its number there. `None` is counted in [`ALONE`].
#[derive(Debug)]
struct Twin(Option<(Arc<Table>, RawFd)>);

impl Twin {
    fn of(descriptor: BorrowedFd<'_>) -> Self {
        let alone = Self::none();
        if ALONE.load(Ordering::Relaxed) <= WITHOUT_TWINS {
            return alone;
        }
        let twin = Table::emptiest().and_then(|table| Some((table.copy(descriptor)?, table)));
        twin.map_or(alone, |(number, table)| Self(Some((table, number))))
    }

    fn none() -> Self {
        ALONE.fetch_add(1, Ordering::Relaxed);
        Self(None)
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        let Some((table, number)) = self.0.take() else {
            ALONE.fetch_sub(1, Ordering::Relaxed);
            return;
        };
        // SAFETY: that thread received a descriptor under this number, and only this twin knows it.
        (table.thread).with(move |_| drop(unsafe { OwnedFd::from_raw_fd(number) }));
    }
}

#[derive(Debug)]
struct Table {
    /// Closing it ends the sleep of the thread that makes the table last.
    way_in: Mutex<UnixStream>,
    /// Has the other end.
    thread: Keeper<OwnedFd>,
}

impl Table {
    fn emptiest() -> Option<Arc<Self>> {
        let mut tables = TABLES.lock().unwrap_or_else(PoisonError::into_inner);
        tables.retain(|table| table.strong_count() > 0);
        let least = tables.iter().map(Weak::strong_count).min();
        if least.is_none_or(|it| it >= SHARE)
            && tables.len() < MOST_THREADS
            && let Ok(table) = Self::start().map(Arc::new)
        {
            tables.push(Arc::downgrade(&table));
            return Some(table);
        }
        tables.iter().min_by_key(|it| it.strong_count())?.upgrade()
    }

    fn start() -> io::Result<Self> {
        // The caller may be in a VRF's namespace, which these threads and sockets would keep alive.
        const HOME: &str = "/proc/self/ns/net";
        match read_link(HOME)? == read_link("/proc/thread-self/ns/net")? {
            true => Self::start_here(),
            false => crate::in_namespace(File::open(HOME)?.as_fd(), Self::start_here),
        }
    }

    fn start_here() -> io::Result<Self> {
        let (way_in, way_out) = UnixStream::pair()?;
        let thread = Keeper::adopt(way_out.into())?;
        let sleeper = thread.with(|way_out| {
            // The sleeper inherits the name.
            nix::sys::prctl::set_name(c"srv6d-closer")?;
            let stopped = way_out.try_clone()?;
            let sleep = move || while !ballast::sleep(&stopped, DELAY) {};
            (std::thread::Builder::new().stack_size(STACK).spawn(sleep)).map(drop)
        });
        sleeper.ok_or(io::ErrorKind::BrokenPipe)??;
        let way_in = Mutex::new(way_in);
        Ok(Self { way_in, thread })
    }

    /// Returns the copy's number.
    fn copy(&self, descriptor: BorrowedFd<'_>) -> Option<RawFd> {
        let way_in = self.way_in.lock().unwrap_or_else(PoisonError::into_inner);
        let (byte, numbers) = ([IoSlice::new(&[0])], [descriptor.as_raw_fd()]);
        let (rights, flags) = (
            [ControlMessage::ScmRights(&numbers)],
            MsgFlags::MSG_NOSIGNAL,
        );
        sendmsg::<()>(way_in.as_raw_fd(), &byte, &rights, flags, None).ok()?;
        self.thread.with(|way_out| receive(way_out.as_fd()))?
    }
}

fn receive(way_out: BorrowedFd<'_>) -> Option<RawFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let (mut parts, flags) = ([IoSliceMut::new(&mut byte)], MsgFlags::MSG_CMSG_CLOEXEC);
    let message = recvmsg::<()>(way_out.as_raw_fd(), &mut parts, Some(&mut space), flags).ok()?;
    match message.cmsgs().ok()?.next()? {
        ControlMessageOwned::ScmRights(numbers) => numbers.first().copied(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_descriptor_with_a_twin_is_closed_when_it_is_dropped() {
        let open = |_| {
            let (near, far) = UnixStream::pair().unwrap();
            far.set_nonblocking(true).unwrap();
            (Twinned::new(near), far)
        };
        let pairs = Vec::from_iter((0..WITHOUT_TWINS + 3 * SHARE).map(open));
        let twins = pairs.iter().filter(|it| it.0._twin.0.is_some()).count();
        assert!(twins >= 3 * SHARE);
        for (near, mut far) in pairs {
            assert!(far.read(&mut [0]).is_err());
            drop(near);
            assert_eq!(far.read(&mut [0]).unwrap(), 0);
        }
    }
}
