//! Notices a worker that hangs, or that has gone without a panic.
//!
//! Its share of the flows is lost for as long as the process holds the interfaces, so the process
//! ends. This is a thread of its own, since the main one may be waiting for that very worker.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use super::pool::Workers;
use super::worker::Command;

const ROUND: Duration = Duration::from_secs(1);
/// In rounds and not by the clock, so that a pause of the whole process does not count.
const LATE: u32 = 3;
const DEAD: u32 = 10;
const NO_WORKER: usize = usize::MAX;

pub(super) struct Watch {
    late: Arc<AtomicUsize>,
    stop: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

impl Watch {
    pub fn start(workers: Workers) -> io::Result<Self> {
        let (late, (stop, stopped)) = (Arc::new(AtomicUsize::new(NO_WORKER)), mpsc::channel());
        let (builder, report) = (std::thread::Builder::new(), late.clone());
        let thread = (builder.name("srv6d-watch".to_owned()))
            .spawn(move || watch(&workers, &report, &stopped))?;
        Ok(Self { late, stop, thread })
    }

    pub fn problem(&self) -> Option<String> {
        let late = self.late.load(Ordering::Relaxed);
        (late != NO_WORKER).then(|| complaint(late))
    }

    pub fn stop(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}

fn complaint(worker: usize) -> String {
    format!("worker {worker} does not answer, and its share of the packets is lost")
}

fn watch(workers: &Workers, late: &AtomicUsize, stopped: &mpsc::Receiver<()>) {
    let mut probes = Vec::from_iter((0..workers.len()).map(|_| (Arc::new(()), 0)));
    while stopped.recv_timeout(ROUND) == Err(mpsc::RecvTimeoutError::Timeout) {
        for (index, (probe, missed)) in probes.iter_mut().enumerate() {
            let has_answered = Arc::strong_count(probe) == 1;
            if has_answered && workers.tell_one(index, Command::Probe(Box::new(probe.clone()))) {
                if std::mem::take(missed) >= LATE {
                    tracing::warn!("worker {index} answers again");
                }
                continue;
            }
            *missed += 1;
            if *missed == LATE {
                tracing::error!("{}", complaint(index));
            }
            assert!(
                *missed < DEAD,
                "worker {index} has not answered for {DEAD} seconds; ending, to be started again"
            );
        }
        let first = probes.iter().position(|(_, missed)| *missed >= LATE);
        late.store(first.unwrap_or(NO_WORKER), Ordering::Relaxed);
    }
}
