//! What the daemon does when its file descriptors run out: it says so, and still answers.
//!
//! The back end leaves a reserve. Should that go too, spare ones are closed for the listeners.

use std::fs::File;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dataplane_shim::Descriptors;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

const SPARES: usize = 8;
/// So many of them only the API socket gets.
const FOR_COMMANDS: usize = 4;
const CHECK_EVERY: Duration = Duration::from_secs(1);

fn spares() -> MutexGuard<'static, Vec<File>> {
    static ALL: Mutex<Vec<File>> = Mutex::new(Vec::new());
    ALL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A shell's soft limit is enough for only about 60 VRFs.
pub fn raise_limit() {
    if let Err(error) = Descriptors::raise_limit() {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    grow_table();
}

/// Each time that Linux doubles the table, every thread that opens anything waits for RCU. So that
/// is done once now, and not in the middle of a reload.
fn grow_table() {
    const ROOM: u64 = 8192;
    let number = (Descriptors::count().limit / 4).min(ROOM) as i32;
    if let Ok(high) = fcntl(io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(number)) {
        let _ = nix::unistd::close(high);
    }
}

pub fn stock_up() {
    keep(SPARES);
}

fn keep(count: usize) {
    let mut spares = spares();
    let lacking = spares.len()..count;
    spares.extend(lacking.map_while(|_| File::open("/dev/null").ok()));
}

/// Closes a spare one, if more than `kept` are left.
fn release(kept: usize) -> bool {
    let mut spares = spares();
    spares.len() > kept && spares.pop().is_some()
}

pub fn problem() -> Option<String> {
    let descriptors @ Descriptors { open, limit, .. } = Descriptors::count();
    descriptors.are_scarce().then(|| {
        format!(
            "too many open files: with {open} of {limit} file descriptors in use, no further VRF \
             or interface is served; raise the limit with `LimitNOFILE=`, `ulimit -n` or `prlimit`"
        )
    })
}

/// Logs when they run out, and when there are enough again.
pub async fn watch() {
    let mut were_scarce = false;
    loop {
        let problem = problem();
        match &problem {
            Some(why) if !were_scarce => tracing::error!("{why}"),
            None if were_scarce => tracing::info!("there are enough file descriptors again"),
            _ => {}
        }
        were_scarce = problem.is_some();
        match File::open("/dev/null") {
            // For what is not accepted: BGP's own connections, zebra's, and the state files.
            Err(error) if is_exhaustion(&error) => _ = release(FOR_COMMANDS),
            _ if !were_scarce => stock_up(),
            _ => {}
        }
        tokio::time::sleep(CHECK_EVERY).await;
    }
}

fn is_exhaustion(error: &io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(errno, Some(Errno::EMFILE | Errno::ENFILE))
}

/// Waits out an error of `accept`, which would recur at once, unless a spare descriptor mends it.
pub async fn pause_accepting(socket: &str, error: io::Error) {
    if !(is_exhaustion(&error) && release(FOR_COMMANDS)) {
        tracing::warn!(%error, "cannot accept a connection on {socket}");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// As [`pause_accepting`], for the commands' socket. The last spare descriptor serves to hang up
/// on each client, which would otherwise wait in the backlog.
pub async fn pause_accepting_commands(socket: &str, error: io::Error, accept: impl Future) {
    if !is_exhaustion(&error) {
        return pause_accepting(socket, error).await;
    }
    if release(1) {
        return;
    }
    if release(0) {
        tracing::warn!(%error, "refusing the clients of {socket}");
        drop(tokio::time::timeout(Duration::ZERO, accept).await);
    } else {
        pause_accepting(socket, error).await;
    }
    keep(1);
}
