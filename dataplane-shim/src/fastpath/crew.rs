//! Threads for the work that waits for the kernel. They last only while there is some.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use super::worker::Resource;

type Job = Box<dyn FnOnce() + Send>;

/// Clones share the threads.
#[derive(Clone)]
pub(super) struct Crew(Arc<Shared>);

struct Shared {
    most_threads: usize,
    state: Mutex<State>,
    has_ended: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self) {
        let mut state = self.state();
        while let Some(job) = state.jobs.pop_front() {
            drop(state);
            job();
            state = self.state();
        }
        state.threads -= 1;
        self.has_ended.notify_all();
    }
}

impl Crew {
    pub fn new(most_threads: usize) -> Self {
        Self(Arc::new(Shared {
            most_threads,
            state: Mutex::default(),
            has_ended: Condvar::new(),
        }))
    }

    /// Jobs begin in order. The caller must be in srv6d's own namespace, as a new thread will be.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        self.add(Box::new(job), VecDeque::push_back);
    }

    /// The same ahead of the jobs that wait.
    pub fn run_first(&self, job: impl FnOnce() + Send + 'static) {
        self.add(Box::new(job), VecDeque::push_front);
    }

    fn add(&self, job: Job, push: fn(&mut VecDeque<Job>, Job)) {
        let mut state = self.0.state();
        push(&mut state.jobs, job);
        if state.threads < self.0.most_threads {
            state.threads += 1;
            drop(state);
            let builder = std::thread::Builder::new().name("srv6d-ports".to_owned());
            let shared = self.0.clone();
            if builder.spawn(move || shared.work()).is_err() {
                self.0.work();
            }
        }
    }

    pub fn close(&self, resource: impl Send + 'static) {
        self.run(move || drop(resource));
    }

    /// Returns the jobs that have not begun, which may hold what is slow to close.
    pub fn cancel(&self) -> Vec<Resource> {
        (self.0.state().jobs.drain(..).map(|job| Box::new(job) as _)).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.0.state().threads == 0
    }

    /// Returns when all jobs are done.
    pub fn wait(&self) {
        let is_busy = |state: &mut State| state.threads > 0;
        drop(self.0.has_ended.wait_while(self.0.state(), is_busy));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn jobs_wait_side_by_side_but_no_more_than_the_limit() {
        let crew = Crew::new(3);
        let shared = Arc::new((Barrier::new(3), [const { AtomicUsize::new(0) }; 3]));
        for _ in 0..9 {
            let shared = shared.clone();
            crew.run(move || {
                let (together, [running, most, done]) = &*shared;
                most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
                together.wait();
                running.fetch_sub(1, SeqCst);
                done.fetch_add(1, SeqCst);
            });
        }
        crew.wait();
        assert_eq!(shared.1.each_ref().map(|it| it.load(SeqCst)), [0, 3, 9]);
    }
}
