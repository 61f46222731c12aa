//! Keeps a descriptor that must be closed at once when the process ends, however it ends.
//!
//! Linux closes a dead process's descriptors in turn, and most of srv6d's each wait for RCU, for
//! seconds in all. But each thread closes its own table of descriptors, beside all other threads. So
//! such a descriptor gets a thread and a table to itself.

mod ballast;
mod twin;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::mpsc;
use std::thread::JoinHandle;

pub use ballast::Ballast;
pub(crate) use twin::Twinned;

const STACK: usize = 256 << 10;
/// Those before it are the standard streams, which a panic's message needs.
const FIRST: RawFd = 3;

type Job<T> = Box<dyn FnOnce(&mut T) + Send>;

/// Dropping it drops the value, and waits for that.
#[derive(Debug)]
pub struct Keeper<T> {
    /// `None` ends the thread.
    jobs: mpsc::Sender<Option<Job<T>>>,
    thread: Option<JoinHandle<()>>,
}

impl<T: 'static> Keeper<T> {
    /// Has a new thread, in the calling thread's namespace, make the value and keep it.
    ///
    /// That thread sees no other descriptor of the process. So neither `make` nor the work of
    /// [`Self::with`] may bring one along, return one, or use one, as logging might.
    pub fn open(make: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<Self> {
        Self::start(|| {
            leave_shared_table(None);
            make()
        })
    }

    fn start(make: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Option<Job<T>>>();
        let (report, made) = mpsc::channel();
        let builder = std::thread::Builder::new().name("srv6d-keeper".to_owned());
        let thread = builder.stack_size(STACK).spawn(move || match make() {
            Ok(mut value) => {
                let _ = report.send(Ok(()));
                while let Ok(Some(job)) = queue.recv() {
                    job(&mut value);
                }
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
        let thread = Some(thread);
        let keeper = Self { jobs, thread };
        made.recv().map_err(io::Error::other)?.map(|()| keeper)
    }

    /// Runs `work` on the value's thread. Returns `None` after [`Self::let_go`].
    pub fn with<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Option<R> {
        let (report, result) = mpsc::channel();
        let job = move |value: &mut T| drop(report.send(work(value)));
        self.jobs.send(Some(Box::new(job))).ok()?;
        result.recv().ok()
    }
}

impl<T> Keeper<T> {
    /// Has the value dropped, and does not wait for that.
    pub fn let_go(&self) {
        let _ = self.jobs.send(None);
    }
}

impl Keeper<OwnedFd> {
    /// Moves a descriptor out of the process's table.
    pub(crate) fn adopt(descriptor: OwnedFd) -> io::Result<Self> {
        let (hand_back, original) = mpsc::channel();
        let keeper = Self::start(move || {
            let number = descriptor.as_raw_fd();
            if !leave_shared_table(Some(number)) {
                return Ok(descriptor);
            }
            let _ = hand_back.send(descriptor);
            // SAFETY: this thread's new table has a copy under that number, which nothing else owns.
            Ok(unsafe { OwnedFd::from_raw_fd(number) })
        });
        drop(original.try_recv());
        keeper
    }
}

impl<T> Drop for Keeper<T> {
    fn drop(&mut self) {
        self.let_go();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

/// Gives the calling thread a table with only the standard streams and `kept`. Returns false where
/// a sandbox forbids that; the descriptor is then closed in its turn.
fn leave_shared_table(kept: Option<RawFd>) -> bool {
    let last = kept.unwrap_or(0).max(FIRST - 1);
    // SAFETY: the set is initialised before it is read. The calls close only this thread's own copies
    // of descriptors. No signal handler, which might write to one, runs on the thread from now on.
    unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&raw mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const all, std::ptr::null_mut());
        let unshare = libc::CLOSE_RANGE_UNSHARE;
        let has_left = libc::syscall(libc::SYS_close_range, last + 1, u32::MAX, unshare) == 0;
        if has_left && last > FIRST {
            libc::syscall(libc::SYS_close_range, FIRST, last - 1, 0);
        }
        has_left
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_keeper_holds_its_descriptor_and_no_other() {
        let pairs = [(); 3].map(|()| UnixStream::pair().unwrap());
        let [(before, mut first), (kept, mut second), (after, mut third)] = pairs;
        let keeper = Keeper::adopt(kept.into()).unwrap();
        drop((before, after));
        for closed in [&mut first, &mut third] {
            assert_eq!(closed.read(&mut [0]).unwrap(), 0);
        }
        second.set_nonblocking(true).unwrap();
        assert!(second.read(&mut [0]).is_err());
        let listed = keeper.with(|_| std::fs::read_dir("/proc/thread-self/fd").unwrap().count());
        // With the streams, and the listing's own.
        assert_eq!(listed, Some(5));

        keeper.let_go();
        assert_eq!(keeper.with(|_| ()), None);
        second.set_nonblocking(false).unwrap();
        assert_eq!(second.read(&mut [0]).unwrap(), 0);
    }
}
