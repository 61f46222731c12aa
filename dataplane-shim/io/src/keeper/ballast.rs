//! Spares the keepers the freeing of a dead process's memory.
//!
//! That falls to the last thread to end, before it closes its descriptors, and for gigabytes it takes
//! most of a second. So one thread is made to be the last. It sleeps in a `poll` that holds the only
//! references to some packet sockets, and on its way out of that call must wait for each to close.

use std::io::{self, PipeWriter};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::Keeper;

/// Each takes an RCU period to close, of 10 ms or more.
const SOCKETS: usize = 16;
/// For the thread to enter its `poll`. If it is late, it starts again.
const HEAD_START: Duration = Duration::from_millis(20);

/// While it lasts, the process is slower to end or to be stopped by some tenths of a second.
#[derive(Debug)]
pub struct Ballast {
    /// Closing it ends the thread's sleep, for which dropping the keeper then waits.
    _stop: PipeWriter,
    _thread: Keeper<OwnedFd>,
}

impl Ballast {
    pub fn start() -> io::Result<Self> {
        let (stopped, stop) = io::pipe()?;
        let thread = Keeper::adopt(stopped.into())?;
        let job = |stopped: &mut OwnedFd| while !sleep(stopped, SOCKETS) {};
        let _ = thread.jobs.send(Some(Box::new(job)));
        Ok(Self {
            _stop: stop,
            _thread: thread,
        })
    }
}

/// Returns whether the other end of `stopped` has been closed. SIGSTOP too ends the sleep.
pub(super) fn sleep(stopped: &OwnedFd, sockets: usize) -> bool {
    let open = |_| Socket::new(Domain::PACKET, Type::RAW, None);
    let sockets = (0..sockets).flat_map(open).map(OwnedFd::from);
    let mut sockets = Vec::from_iter(sockets);
    // It takes over the sockets' numbers, and ends a `poll` that is late. If they were left free,
    // that call might sleep on whatever got them next.
    let hung_up = io::pipe().map(|(reader, _)| reader);
    let numbers =
        std::iter::once(stopped.as_raw_fd()).chain(sockets.iter().map(OwnedFd::as_raw_fd));
    let mut polled = Vec::from_iter(numbers.map(|fd| libc::pollfd {
        fd,
        events: 0,
        revents: 0,
    }));
    std::thread::scope(|scope| {
        let _ = std::thread::Builder::new().spawn_scoped(scope, || {
            std::thread::sleep(HEAD_START);
            let replace = |socket: &mut OwnedFd| {
                (hung_up.as_ref()).is_ok_and(|it| nix::unistd::dup2(it, socket).is_ok())
            };
            sockets.retain_mut(replace);
        });
        // SAFETY: the pointer and the count describe the vector. A closed number only ends the call.
        unsafe { libc::poll(polled.as_mut_ptr(), polled.len() as libc::nfds_t, -1) };
    });
    polled[0].revents != 0
}
