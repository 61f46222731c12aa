//! The thread that writes the file, so that nothing else waits for the disk.
//!
//! Nothing is synced. The page cache outlives the process, and after a boot the file is not used.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use super::format::{Encoder, Facts};

/// The most bytes that may wait for a disk that has stalled.
const BACKLOG: usize = 64 << 20;
/// What waiting facts count as. They share most of their memory with the next ones.
const FACTS_WEIGHT: usize = 16 << 10;

enum Job {
    Replace(Vec<u8>),
    Append(Vec<u8>),
    AppendFacts(Box<Facts>),
    Remove,
}

#[derive(Default)]
struct Shared {
    waiting: AtomicUsize,
    /// The bytes that facts have added to the file.
    facts_len: AtomicUsize,
    has_failed: AtomicBool,
}

/// Dropping it waits for what it was given.
pub struct Writer {
    running: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
    shared: Arc<Shared>,
    is_removed: bool,
}

impl Writer {
    pub fn start(path: PathBuf) -> io::Result<Self> {
        let (shared, (sender, jobs)) = (Arc::<Shared>::default(), mpsc::channel());
        let (builder, theirs) = (std::thread::Builder::new(), shared.clone());
        let builder = builder.name("srv6d-saver".to_owned());
        let thread = builder.spawn(move || work(&path, &jobs, &theirs))?;
        Ok(Self {
            running: Some((sender, thread)),
            shared,
            is_removed: false,
        })
    }

    /// Whether a change was lost, so that there is no file until [`Self::replace`] succeeds.
    pub fn is_broken(&self) -> bool {
        self.is_removed || self.shared.has_failed.load(Relaxed)
    }

    pub fn is_idle(&self) -> bool {
        self.shared.waiting.load(Relaxed) == 0
    }

    pub fn replace(&mut self, bytes: Vec<u8>) {
        self.is_removed = false;
        self.shared.waiting.fetch_add(bytes.len(), Relaxed);
        self.send(Job::Replace(bytes));
    }

    pub fn append(&mut self, bytes: Vec<u8>) {
        self.send_change(bytes.len(), Job::Append(bytes));
    }

    pub fn append_facts(&mut self, facts: Facts) {
        self.send_change(FACTS_WEIGHT, Job::AppendFacts(Box::new(facts)));
    }

    /// By how much [`Self::append_facts`] has lengthened the file since the last call.
    pub fn take_facts_len(&self) -> usize {
        self.shared.facts_len.swap(0, Relaxed)
    }

    fn send_change(&mut self, len: usize, job: Job) {
        if self.is_removed {
            return;
        }
        if self.shared.waiting.load(Relaxed) > BACKLOG {
            tracing::warn!("state-dir does not keep up, so routes are not saved for now");
            return self.remove();
        }
        self.shared.waiting.fetch_add(len, Relaxed);
        self.send(job);
    }

    pub fn remove(&mut self) {
        self.is_removed = true;
        self.send(Job::Remove);
    }

    fn send(&self, job: Job) {
        if let Some((sender, _)) = &self.running {
            let _ = sender.send(job);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.running.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn work(path: &Path, jobs: &mpsc::Receiver<Job>, shared: &Shared) {
    let (name, draft, mut file) = (path.display(), path.with_extension("bin.new"), None::<File>);
    let remove = || [path, &draft].map(fs::remove_file);
    let mut next = None;
    while let Some(job) = next.take().or_else(|| jobs.recv().ok()) {
        next = jobs.try_recv().ok();
        let (len, outcome) = match job {
            Job::AppendFacts(_) if matches!(next, Some(Job::AppendFacts(_))) => {
                (FACTS_WEIGHT, None)
            }
            Job::AppendFacts(facts) => {
                let written = file.as_mut().map(|file| {
                    let mut record = Encoder::default();
                    record.facts(&facts);
                    let bytes = record.take();
                    shared.facts_len.fetch_add(bytes.len(), Relaxed);
                    file.write_all(&bytes)
                });
                (FACTS_WEIGHT, written)
            }
            Job::Replace(bytes) => {
                let written = File::create(&draft).and_then(|mut new| {
                    new.write_all(&bytes)?;
                    fs::rename(&draft, path)?;
                    file = Some(new);
                    Ok(())
                });
                (bytes.len(), Some(written))
            }
            Job::Append(bytes) => (bytes.len(), file.as_mut().map(|it| it.write_all(&bytes))),
            Job::Remove => {
                (file, _) = (None, remove());
                (0, None)
            }
        };
        if let Some(outcome) = outcome {
            // A file that lacks a change would bring back a route that has been withdrawn.
            if outcome.is_err() {
                (file, _) = (None, remove());
            }
            match (shared.has_failed.swap(outcome.is_err(), Relaxed), outcome) {
                (false, Err(error)) => tracing::warn!(
                    "cannot write {name}: {error}; forwarding goes on, but after a crash srv6d \
                     would have to wait for FRR and BGP"
                ),
                (true, Ok(())) => tracing::info!("{name} is written again"),
                _ => {}
            }
        }
        shared.waiting.fetch_sub(len, Relaxed);
    }
}
