//! The task that keeps one namespace's model true, and tells the main thread what changes in it.

use std::collections::{BTreeSet, VecDeque};
use std::future::{pending, ready};
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking, yield_now};

use super::backlog::{Backlog, Change};
use super::doubts::{Doubts, Gaps};
use super::dump::{self, Dump};
use super::model::{Model, Stale};
use super::{News, Shared};
use crate::host::{Namespace, NamespaceId};
use crate::netlink::route::MAIN_TABLE;
use crate::netlink::{Connection, Monitor, NamespaceHandle, Notification, Refusal};
use crate::throttle::Throttle;

/// How many slices may wait for the main thread. What is urgent queues behind no more than these.
const SLICES_IN_FLIGHT: usize = 4;
/// How many notifications a dump catches up on at a time: more than can come in one turn.
const REPLAYED: usize = 1024;

pub(super) struct Follower {
    id: NamespaceId,
    handle: NamespaceHandle,
    shared: Shared,
    monitor: Monitor,
    model: Model,
    backlog: Backlog,
    credit: Arc<Semaphore>,
    /// Ends when the kernel has finished with some shaken links, and gives their tables.
    settling: Option<JoinHandle<BTreeSet<u32>>>,
    resync: Throttle,
    doubts: Doubts,
    /// While a dump is under way, the notifications that it has yet to get.
    log: Option<VecDeque<Notification>>,
    /// Then anything may have happened to srv6d's own routes.
    has_lost_notifications: bool,
}

impl Follower {
    /// Subscribes and reads the tables. Returns the main thread's part too.
    pub async fn open(
        handle: impl FnOnce() -> io::Result<NamespaceHandle> + Send + 'static,
        shared: Shared,
    ) -> io::Result<(Opened, Namespace)> {
        let (runtime, id) = (tokio::runtime::Handle::current(), NamespaceId::next());
        let read = shared.read_tables(move || {
            let handle = handle()?;
            let (mut connection, monitor) = handle.enter(|| {
                let _context = runtime.enter();
                let connection = Connection::open(libc::NETLINK_ROUTE)?;
                let monitor = Monitor::subscribe(connection.port())?;
                Ok((connection, monitor))
            })?;
            let dump = dump::read(&mut connection, &[])?;
            let namespace = Namespace::new(id, handle, connection, dump.model.to_mirror());
            Ok((namespace, monitor, dump))
        });
        let (namespace, monitor, dump) = read.await?;
        let follower = Self {
            id,
            handle: namespace.handle().clone(),
            shared,
            monitor,
            model: dump.model,
            backlog: Backlog::default(),
            credit: Semaphore::new(SLICES_IN_FLIGHT).into(),
            settling: None,
            resync: Throttle::in_background(),
            doubts: Doubts::default(),
            log: Some(VecDeque::new()),
            has_lost_notifications: false,
        };
        Ok((Opened(follower, dump.gaps, dump.is_consistent), namespace))
    }

    async fn run(mut self) {
        loop {
            let Some(due) = self.resync.due_at() else {
                self.turn(pin!(pending::<()>())).await;
                continue;
            };
            self.alongside(tokio::time::sleep_until(due.into())).await;
            // After a loss, the kernel queues nothing more until the socket has been emptied.
            self.catch_up().await;
            if let Some(started) = self.resync.start() {
                if let Err(error) = self.read_again().await {
                    tracing::warn!("cannot read the kernel's tables, and will try again: {error}");
                    self.resync.retry();
                }
                self.log = None;
                self.resync.finish(started);
            }
        }
    }

    /// Does one short piece of the everyday work, unless `other` is ready first.
    async fn turn<T>(&mut self, other: Pin<&mut impl Future<Output = T>>) -> Option<T> {
        let settled = async {
            match &mut self.settling {
                Some(settling) => settling.await.unwrap_or_default(),
                None => pending().await,
            }
        };
        let mut result = None;
        tokio::select! {
            notifications = self.monitor.read() => self.follow(notifications),
            _ = self.credit.clone().acquire_owned(), if !self.backlog.is_empty() => {}
            tables = settled => {
                self.settling = None;
                self.note(tables.into_iter().map(|it| Change::Disturbed(Some(it))));
            }
            done = other => result = Some(done),
        }
        self.send();
        self.watch_shaken_links();
        // The other namespaces share this thread.
        yield_now().await;
        result
    }

    async fn alongside<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            if let Some(result) = self.turn(work.as_mut()).await {
                return result;
            }
        }
    }

    /// Follows all the notifications that have come by now.
    async fn catch_up(&mut self) {
        let mut left = Monitor::CAPACITY;
        let mut has_queued = self.monitor.has_queued();
        while left > 0 && has_queued {
            let notifications = self.monitor.read().await;
            has_queued = self.monitor.has_queued();
            left = left.saturating_sub(notifications.len());
            self.follow(notifications);
            self.send();
            yield_now().await;
        }
    }

    fn follow(&mut self, notifications: Vec<Notification>) {
        let mut changes = Vec::new();
        for notification in &notifications {
            if matches!(notification, Notification::Lost) {
                tracing::info!(
                    "netlink notifications were lost; reading the kernel's tables again"
                );
                self.has_lost_notifications = true;
            }
            if apply(&mut self.model, notification, &mut changes).is_err() {
                self.distrust();
            }
        }
        self.note(changes);
        if let Some(log) = &mut self.log {
            log.extend(notifications);
        }
    }

    fn note(&mut self, changes: impl IntoIterator<Item = Change>) {
        changes.into_iter().for_each(|it| self.backlog.note(it));
    }

    fn distrust(&mut self) {
        self.doubts = Doubts::Everything;
        self.resync.ask();
    }

    fn send(&mut self) {
        while !self.backlog.is_empty()
            && let Ok(credit) = self.credit.clone().try_acquire_owned()
        {
            let slice = self.backlog.take_slice(&mut self.model);
            self.shared.tell(News::Slice(self.id, slice, credit));
        }
    }

    /// An installer that looked at once might still find the routes that the kernel is removing.
    fn watch_shaken_links(&mut self) {
        if self.settling.is_some() || self.backlog.shaken.is_empty() {
            return;
        }
        let (handle, shaken) = (
            self.handle.clone(),
            std::mem::take(&mut self.backlog.shaken),
        );
        self.settling = Some(spawn_blocking(move || {
            let connection = handle.connect().map_err(Refusal::from);
            if let Err(refusal) = connection.and_then(|mut it| dump::wait_for_kernel(&mut it)) {
                tracing::debug!("cannot wait for the kernel to finish with a link: {refusal}");
            }
            let own = shaken.iter().flat_map(|it| handle.tables_using(it.0));
            own.chain(shaken.iter().map(|it| it.1))
                .chain([MAIN_TABLE])
                .collect()
        }));
    }

    /// Finds the gaps of a dump that has just ended, and asks for another if it is not to be trusted.
    async fn judge(&mut self, gaps: Gaps, is_consistent: bool) -> Gaps {
        self.catch_up().await;
        let meanwhile = self.log.get_or_insert_default().make_contiguous();
        // The dump may lack an address that the link still had then, which makes another seem its last.
        let is_ipv4_address_gone = |it: &Notification| {
            it.message().is_some_and(|it| {
                it.kind == libc::RTM_DELADDR && it.payload.first() == Some(&(libc::AF_INET as u8))
            })
        };
        let is_doubtful = !is_consistent || meanwhile.iter().any(is_ipv4_address_gone);
        let gaps = gaps.after_deletions(meanwhile);
        if is_doubtful {
            self.distrust();
        }
        gaps
    }

    fn narrow_doubts(&mut self, gaps: Gaps) {
        if self.resync.due_at().is_none() && self.doubts.narrow(gaps) {
            self.resync.ask();
        }
    }

    /// The model goes on following notifications all the while. The dump gets them too, so when it
    /// has caught up, any part of it can be copied over.
    async fn read_again(&mut self) -> io::Result<()> {
        self.log = Some(VecDeque::new());
        let (handle, shared) = (self.handle.clone(), self.shared.clone());
        let (neighbors, had_lost) = (
            Vec::from_iter(self.model.neighbors.keys().copied()),
            self.has_lost_notifications,
        );
        let read = shared.read_tables(move || Ok(dump::read(&mut handle.connect()?, &neighbors)?));
        let Dump {
            model: mut truth,
            gaps,
            is_consistent,
        } = self.alongside(read).await?;
        let gaps = self.judge(gaps, is_consistent).await;

        let mut after = None;
        loop {
            self.turn(pin!(ready(()))).await;
            if !self.replay(&mut truth) {
                continue;
            }
            let mut changes = Vec::new();
            if after.is_none() {
                self.model.adopt_links(&truth, &mut changes);
            }
            let is_unknown = |(table, key)| gaps.may_hide(table, key);
            after = self
                .model
                .adopt_routes(&truth, after, is_unknown, &mut changes);
            self.note(changes);
            if after.is_none() {
                break;
            }
        }
        spawn_blocking(move || drop(truth));
        self.narrow_doubts(gaps);
        if had_lost {
            self.has_lost_notifications = self.resync.due_at().is_some();
            self.note([Change::Disturbed(None)]);
        }
        Ok(())
    }

    /// Gives a dump some of the notifications that it has missed. Returns whether it has had all.
    fn replay(&mut self, truth: &mut Model) -> bool {
        let log = self.log.get_or_insert_default();
        let missed = log.drain(..log.len().min(REPLAYED));
        let results = missed.map(|it| apply(truth, &it, &mut Vec::new()));
        let (result, is_done) = (results.fold(Ok(()), Result::and), log.is_empty());
        if result.is_err() {
            self.distrust();
        }
        is_done
    }
}

/// A follower whose first dump has yet to be judged.
pub(super) struct Opened(Follower, Gaps, bool);

impl Opened {
    pub async fn run(self) {
        let Self(mut follower, gaps, is_consistent) = self;
        let gaps = follower.judge(gaps, is_consistent).await;
        follower.log = None;
        follower.narrow_doubts(gaps);
        follower.run().await;
    }
}

fn apply(
    model: &mut Model,
    notification: &Notification,
    changes: &mut Vec<Change>,
) -> Result<(), Stale> {
    model.follow(notification.message().ok_or(Stale)?, changes)
}
