//! Starts, instructs and stops the worker threads.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use packet_engine::{DropCause, DropCounters, DropReason, Engine, Millis, TablesReader as Reader};
use packet_io::{Ballast, Waker};

use super::FastPathConfig;
use super::watch::Watch;
use super::worker::{self, Command, Resource, Setup};
use crate::Error;
use crate::error::Context;

/// No counter has a cell for it.
const NO_WORKER: usize = usize::MAX;

struct Handle {
    commands: mpsc::Sender<Command>,
    waker: Arc<Waker>,
    drops: Arc<DropCounters>,
    thread: JoinHandle<Vec<Resource>>,
}

pub(super) struct Pool {
    workers: Vec<Handle>,
    watch: Option<Watch>,
    /// Only a large process needs it.
    pub ballast: Option<Ballast>,
    /// Of no worker. Theirs are its siblings.
    engine: Engine,
    epoch: Instant,
}

impl Pool {
    pub fn start(config: &FastPathConfig, tables: &Reader) -> Result<Self, Error> {
        let (seed, epoch) = (RandomState::new().hash_one(()), Instant::now());
        let mut pool = Self {
            workers: Vec::new(),
            watch: None,
            ballast: None,
            engine: Engine::new(NO_WORKER, seed, Arc::default()),
            epoch,
        };
        let mut cpus = config.cpus.iter().copied().cycle();
        for index in 0..config.workers.get() {
            let (commands, receiver) = mpsc::channel();
            let waker = Arc::new(Waker::new().cannot("make an eventfd")?);
            let drops = Arc::<DropCounters>::default();
            let setup = Setup {
                index,
                engine: pool.engine.sibling(index, drops.clone()),
                epoch,
                commands: receiver,
                waker: waker.clone(),
                drops: drops.clone(),
            };
            let thread = spawn(setup, tables.clone(), cpus.next())?;
            pool.workers.push(Handle {
                commands,
                waker,
                drops,
                thread,
            });
        }
        let contacts = (pool.workers.iter()).map(|it| (it.commands.clone(), it.waker.clone()));
        pool.watch = Some(Watch::start(contacts.collect()).cannot("start a thread")?);
        Ok(pool)
    }

    /// Ends the workers, and returns their sockets.
    pub fn stop(&mut self) -> Vec<Resource> {
        if let Some(watch) = self.watch.take() {
            watch.stop();
        }
        let stop = |handle: Handle| {
            drop(handle.commands);
            handle.waker.wake();
            handle.thread
        };
        let threads = Vec::from_iter(self.workers.drain(..).map(stop));
        (threads.into_iter().flat_map(JoinHandle::join).flatten()).collect()
    }

    pub fn len(&self) -> usize {
        self.workers.len()
    }

    /// An engine that chooses as the workers' do and counts nowhere, and the workers' time.
    pub fn bystander(&self) -> (Engine, Millis) {
        let now = self.epoch.elapsed().as_millis() as Millis;
        (self.engine.sibling(NO_WORKER, Arc::default()), now)
    }

    /// Gives each worker, in order, one of the commands.
    pub fn tell(&self, commands: impl IntoIterator<Item = Command>) {
        for (handle, command) in self.workers.iter().zip(commands) {
            // A worker that has died is reported by `problem`.
            let _ = handle.commands.send(command);
            handle.waker.wake();
        }
    }

    pub fn tell_all(&self, command: impl FnMut() -> Command) {
        self.tell(std::iter::repeat_with(command));
    }

    pub fn wake(&self) {
        self.workers.iter().for_each(|handle| handle.waker.wake());
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.workers
            .iter()
            .map(|handle| handle.drops.get(reason))
            .sum()
    }

    pub fn drops_of(&self, cause: DropCause) -> u64 {
        let workers = self.workers.iter();
        workers.map(|handle| handle.drops.get_cause(cause)).sum()
    }

    pub fn problem(&self) -> Option<String> {
        self.watch.as_ref()?.problem()
    }
}

fn spawn(
    setup: Setup,
    tables: Reader,
    cpu: Option<usize>,
) -> Result<JoinHandle<Vec<Resource>>, Error> {
    let (index, (report, pinned)) = (setup.index, mpsc::channel::<io::Result<()>>());
    let builder = std::thread::Builder::new().name(format!("srv6d-worker{index}"));
    let thread = builder.spawn(move || {
        let _ = report.send(cpu.map_or(Ok(()), packet_io::pin_to_cpu));
        worker::run(setup, &tables)
    });
    let thread = thread.cannot("start a worker thread")?;
    if let (Some(cpu), Ok(result)) = (cpu, pinned.recv()) {
        result.cannot(&format!(
            "pin worker {index} to CPU {cpu} (see [fastpath] cpus)"
        ))?;
    }
    Ok(thread)
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.stop();
    }
}
