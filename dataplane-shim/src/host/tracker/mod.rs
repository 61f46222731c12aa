//! Follows the kernel on threads of its own, and hands the main thread the changes in slices.
//!
//! One async thread, `srv6d-netlink`, reads every namespace's notifications and never waits for the
//! kernel. What can wait for the RTNL lock or takes long, such as entering a namespace or a dump,
//! runs on that runtime's `srv6d-dump` threads.

mod addresses;
mod backlog;
mod doubts;
mod dump;
mod follower;
mod inference;
mod model;
mod names;
mod netconf;
mod rib;
mod rivals;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::MissedTickBehavior;

use self::follower::Follower;
use self::names::Names;
use super::{Namespace, NamespaceId, TICK, Update};
use crate::VrfName;
use crate::netlink::NamespaceHandle;

/// How many namespaces are read at once.
const READERS: usize = 4;
/// Those, and the threads that only wait for the RTNL lock.
const BLOCKING_THREADS: usize = 16;

/// Which names in `/run/netns` to follow.
#[derive(Debug, Default)]
pub(super) struct Order {
    pub watch: Vec<VrfName>,
    pub unwatch: Vec<VrfName>,
    /// Looks at all the names now, rather than at the next tick.
    pub check_all: bool,
    /// Holds the thread until its sender is dropped.
    #[cfg(test)]
    pub pause: Option<std::sync::mpsc::Receiver<()>>,
}

#[derive(Debug)]
pub(super) enum Found {
    Namespace(Box<Namespace>),
    Nothing,
    Failure(io::Error),
}

#[derive(Debug)]
pub(super) enum News {
    Name(VrfName, Found),
    /// Dropping the permit lets the namespace send another.
    Slice(NamespaceId, Vec<Update>, OwnedSemaphorePermit),
}

#[derive(Debug)]
enum Report {
    News(News),
    /// A namespace is being read for the first time.
    Began,
    /// That, or an order, has been seen through.
    Ended,
}

/// What the tasks have in common.
#[derive(Clone, Debug)]
struct Shared {
    reports: UnboundedSender<Report>,
    readers: Arc<Semaphore>,
    dumps: Arc<AtomicU64>,
}

impl Shared {
    fn tell(&self, news: News) {
        let _ = self.reports.send(Report::News(news));
    }

    /// The tracker is busy until the result is dropped.
    fn begin(&self) -> impl Sized + use<> {
        struct Busy(UnboundedSender<Report>);
        impl Drop for Busy {
            fn drop(&mut self) {
                let _ = self.0.send(Report::Ended);
            }
        }
        let _ = self.reports.send(Report::Began);
        Busy(self.reports.clone())
    }

    async fn read_tables<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let _permit = self.readers.acquire().await;
        let count = self.dumps.fetch_add(1, Ordering::Relaxed) + 1;
        tracing::debug!(count, "reading a namespace's tables");
        tokio::task::spawn_blocking(read).await?
    }
}

/// The main thread's end. The threads end with it.
#[derive(Debug)]
pub(super) struct Tracker {
    orders: UnboundedSender<Order>,
    reports: UnboundedReceiver<Report>,
    /// Orders and first readings that have not ended.
    unfinished: usize,
    inbox: VecDeque<News>,
    /// How many of those are [`News::Name`].
    names_in_inbox: usize,
    #[cfg(test)]
    dumps: Arc<AtomicU64>,
}

impl Tracker {
    /// Waits until the calling thread's namespace has been read.
    pub fn start() -> io::Result<(Self, Namespace)> {
        let ((orders, ordered), (reporter, reports)) = (unbounded_channel(), unbounded_channel());
        let shared = Shared {
            reports: reporter,
            readers: Semaphore::new(READERS).into(),
            dumps: Arc::default(),
        };
        let tracker = Self {
            orders,
            reports,
            unfinished: 0,
            inbox: VecDeque::new(),
            names_in_inbox: 0,
            #[cfg(test)]
            dumps: shared.dumps.clone(),
        };
        let (opener, opened) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new().name("srv6d-netlink".to_owned());
        thread.spawn(move || {
            if let Err(error) = run(shared, ordered, |own| _ = opener.send(Ok(own))) {
                let _ = opener.send(Err(error));
            }
        })?;
        Ok((tracker, opened.recv().map_err(io::Error::other)??))
    }

    pub fn order(&mut self, order: Order) {
        if order.check_all || !order.watch.is_empty() || !order.unwatch.is_empty() {
            self.unfinished += usize::from(self.orders.send(order).is_ok());
        }
    }

    /// Whether news of a name may still come without anything changing.
    pub fn is_busy(&self) -> bool {
        self.unfinished > 0
    }

    pub fn has_news_of_names(&self) -> bool {
        self.names_in_inbox > 0
    }

    pub fn has_news(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// Waits for a report. It is safe to cancel.
    pub async fn receive(&mut self) {
        match self.reports.recv().await {
            Some(report) => self.file(report),
            // Only a panic ends the thread.
            None if self.is_busy() => self.unfinished = 0,
            None => std::future::pending().await,
        }
    }

    /// Takes the reports that have come, without waiting.
    pub fn collect(&mut self) {
        while let Ok(report) = self.reports.try_recv() {
            self.file(report);
        }
    }

    fn file(&mut self, report: Report) {
        match report {
            Report::Began => self.unfinished += 1,
            Report::Ended => self.unfinished = self.unfinished.saturating_sub(1),
            Report::News(news) => {
                self.names_in_inbox += usize::from(matches!(news, News::Name(..)));
                self.inbox.push_back(news);
            }
        }
    }

    pub fn next_news(&mut self) -> Option<News> {
        let news = self.inbox.pop_front()?;
        self.names_in_inbox -= usize::from(matches!(news, News::Name(..)));
        Some(news)
    }

    /// No notification is read until the result is dropped.
    #[cfg(test)]
    pub fn pause(&mut self) -> impl Sized + use<> {
        let (resume, pause) = std::sync::mpsc::channel();
        self.order(Order {
            check_all: true,
            pause: Some(pause),
            ..Order::default()
        });
        resume
    }

    /// How often a namespace's tables have been read.
    #[cfg(test)]
    pub fn dumps(&self) -> u64 {
        self.dumps.load(Ordering::Relaxed)
    }
}

fn run(
    shared: Shared,
    mut orders: UnboundedReceiver<Order>,
    opened: impl FnOnce(Namespace),
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .thread_name("srv6d-dump")
        .max_blocking_threads(BLOCKING_THREADS)
        .enable_all()
        .build()?;
    let result = runtime.block_on(async {
        let mut names = Names::new(shared.clone())?;
        let (follower, own) = Follower::open(|| Ok(NamespaceHandle::own()), shared.clone()).await?;
        tokio::spawn(follower.run());
        opened(own);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                order = orders.recv() => {
                    let Some(order) = order else { return Ok(()) };
                    #[cfg(test)]
                    order.pause.iter().for_each(|it| _ = it.recv());
                    names.obey(order);
                    let _ = shared.reports.send(Report::Ended);
                }
                _ = ticks.tick(), if !names.is_empty() => names.tick(),
            }
        }
    });
    runtime.shutdown_background();
    result
}
