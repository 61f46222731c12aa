//! Starts, instructs and stops the worker threads.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use packet_engine::{DropCause, DropCounters, DropReason, Engine, Millis, TablesReader};
use packet_io::{Ballast, Waker};

use super::FastPathConfig;
use super::watch::Watch;
use super::worker::{Command, Needs, Resource, Setup, Worker};
use crate::Error;
use crate::error::Context;

/// No counter has a cell for it.
const NO_WORKER: usize = usize::MAX;

/// The way to the workers, for any thread.
#[derive(Clone, Default)]
pub(super) struct Workers(Vec<(mpsc::Sender<Command>, Arc<Waker>)>);

impl Workers {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns false if the worker has ended.
    pub fn tell_one(&self, worker: usize, command: Command) -> bool {
        self.0.get(worker).is_some_and(|(commands, waker)| {
            let is_sent = commands.send(command).is_ok();
            waker.wake();
            is_sent
        })
    }

    /// Gives each worker, in order, one of the commands.
    pub fn tell(&self, commands: impl IntoIterator<Item = Command>) {
        for (worker, command) in (0..self.len()).zip(commands) {
            // A worker that has died is reported by the watch.
            self.tell_one(worker, command);
        }
    }

    pub fn tell_all(&self, command: impl FnMut() -> Command) {
        self.tell(std::iter::repeat_with(command));
    }

    /// Gives each a command with the way back for something, and waits for all of those.
    pub fn fetch<T>(&self, mut command: impl FnMut(mpsc::Sender<T>) -> Command) -> Vec<T> {
        let (back, returned) = mpsc::channel();
        self.tell_all(move || command(back.clone()));
        returned.iter().collect()
    }

    /// Returns when each has followed the commands so far.
    pub fn wait(&self) {
        self.fetch::<()>(|back| Command::Probe(Box::new(back)));
    }
}

struct Handle {
    drops: Arc<DropCounters>,
    thread: JoinHandle<Vec<Resource>>,
}

pub(super) struct Pool {
    pub workers: Workers,
    handles: Vec<Handle>,
    watch: Option<Watch>,
    /// Only a large process needs it.
    pub ballast: Option<Ballast>,
    /// Of no worker. Theirs are its siblings.
    engine: Engine,
    epoch: Instant,
}

impl Pool {
    pub fn start(
        config: &FastPathConfig,
        tables: &TablesReader,
        needs: Needs,
    ) -> Result<Self, Error> {
        let (seed, epoch) = (RandomState::new().hash_one(()), Instant::now());
        let mut pool = Self {
            workers: Workers::default(),
            handles: Vec::new(),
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
                needs: needs.clone(),
                waker: waker.clone(),
                drops: drops.clone(),
            };
            let worker = Worker::new(setup).cannot("make an epoll set")?;
            pool.workers.0.push((commands, waker));
            let thread = spawn(index, worker, tables.clone(), cpus.next())?;
            pool.handles.push(Handle { drops, thread });
        }
        pool.watch = Some(Watch::start(pool.workers.clone()).cannot("start a thread")?);
        Ok(pool)
    }

    /// Ends the workers, and returns their sockets.
    pub fn stop(&mut self) -> Vec<Resource> {
        if let Some(watch) = self.watch.take() {
            watch.stop();
        }
        self.tell_all(|| Command::Stop);
        let threads = self.handles.drain(..).map(|it| it.thread);
        threads.flat_map(JoinHandle::join).flatten().collect()
    }

    pub fn len(&self) -> usize {
        self.workers.len()
    }

    /// An engine that chooses as the workers' do and counts nowhere, and the workers' time.
    pub fn bystander(&self) -> (Engine, Millis) {
        let now = self.epoch.elapsed().as_millis() as Millis;
        (self.engine.sibling(NO_WORKER, Arc::default()), now)
    }

    pub fn tell_all(&self, command: impl FnMut() -> Command) {
        self.workers.tell_all(command);
    }

    pub fn wake(&self) {
        self.workers.0.iter().for_each(|(_, waker)| waker.wake());
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.handles.iter().map(|it| it.drops.get(reason)).sum()
    }

    pub fn drops_of(&self, cause: DropCause) -> u64 {
        let handles = self.handles.iter();
        handles.map(|handle| handle.drops.get_cause(cause)).sum()
    }

    pub fn problem(&self) -> Option<String> {
        self.watch.as_ref()?.problem()
    }
}

fn spawn(
    index: usize,
    worker: Worker,
    tables: TablesReader,
    cpu: Option<usize>,
) -> Result<JoinHandle<Vec<Resource>>, Error> {
    let (report, pinned) = mpsc::channel::<io::Result<()>>();
    let builder = std::thread::Builder::new().name(format!("srv6d-worker{index}"));
    let thread = builder.spawn(move || {
        let _ = report.send(cpu.map_or(Ok(()), packet_io::pin_to_cpu));
        worker.run(&tables)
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
