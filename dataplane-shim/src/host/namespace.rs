//! One network namespace: its netlink sockets, and keeping its mirror true.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Instant;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::link::LinkMessage;
use netlink_packet_route::neighbour::NeighbourMessage;

use super::doubts::{Doubts, Gaps};
use super::mirror::{Delta, Mirror, Stale};
use super::{HostState, NamespaceId};
use crate::VrfName;
use crate::netlink::{
    Connection, Message, Monitor, NamespaceHandle, Refusal, Request, messages, neighbor, route,
};
use crate::throttle::Throttle;

/// Where `ip netns` and zebra keep the names of namespaces.
const NAMES: &str = "/run/netns";

#[derive(Debug)]
pub(crate) struct Namespace {
    id: NamespaceId,
    /// srv6d's own has none.
    path: Option<PathBuf>,
    handle: NamespaceHandle,
    inode: (u64, u64),
    connection: Mutex<Connection>,
    monitor: Monitor,
    mirror: Arc<Mirror>,
    deltas: Vec<Delta>,
    doubts: Doubts,
    resync: Throttle,
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

impl Namespace {
    pub(super) fn own() -> io::Result<Self> {
        Self::open(
            None,
            NamespaceHandle::own(),
            inode(&std::fs::metadata("/proc/thread-self/ns/net")?),
        )
    }

    /// `None` if no namespace has the name.
    pub(super) fn named<'a>(
        name: &VrfName,
        own: &Self,
        mut others: impl Iterator<Item = &'a Self>,
    ) -> io::Result<Option<Self>> {
        let path = Path::new(NAMES).join(name.as_str());
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let inode = inode(&file.metadata()?);
        if inode.0 != own.inode.0 {
            // `ip netns add` has made the file, and not yet mounted the namespace on it.
            return Ok(None);
        }
        if inode == own.inode || others.any(|other| other.inode == inode) {
            return Err(io::Error::other("it is another VRF's namespace too"));
        }
        Self::open(Some(path), NamespaceHandle::of(file), inode).map(Some)
    }

    fn open(path: Option<PathBuf>, handle: NamespaceHandle, inode: (u64, u64)) -> io::Result<Self> {
        let (connection, monitor) = handle.enter(|| {
            let connection = Connection::open(libc::NETLINK_ROUTE)?;
            let monitor = Monitor::subscribe(connection.port())?;
            Ok((connection, monitor))
        })?;
        let mut namespace = Self {
            id: NamespaceId::next(),
            path,
            handle,
            inode,
            connection: Mutex::new(connection),
            monitor: Monitor::new(monitor)?,
            mirror: Arc::default(),
            deltas: Vec::new(),
            doubts: Doubts::default(),
            resync: Throttle::idle(),
        };
        namespace.read_again()?;
        // Its VRFs' first events tell of all that is there.
        namespace.deltas = Vec::new();
        Ok(namespace)
    }

    pub fn id(&self) -> NamespaceId {
        self.id
    }

    pub fn mirror(&self) -> &Mirror {
        &self.mirror
    }

    pub(super) fn shared_mirror(&self) -> Arc<Mirror> {
        self.mirror.clone()
    }

    /// Takes the mirror from `state` for the time of `work`, so that changing it copies nothing.
    pub(super) fn change<T>(
        &mut self,
        state: &mut HostState,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        state.mirrors.remove(&self.id);
        let result = work(self);
        state.mirrors.insert(self.id, self.shared_mirror());
        result
    }

    /// Routes that are changed through this connection cause no [`super::HostEvent`].
    pub fn connection(&self) -> MutexGuard<'_, Connection> {
        self.connection
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `work` inside the namespace. What it opens there stays open, so this fails while file
    /// descriptors are scarce.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        self.handle().enter(work)
    }

    /// For other threads.
    pub fn handle(&self) -> &NamespaceHandle {
        &self.handle
    }

    pub(super) fn is_still_named(&self) -> bool {
        self.path.as_ref().is_none_or(|path| {
            std::fs::metadata(path).is_ok_and(|metadata| inode(&metadata) == self.inode)
        })
    }

    pub(super) fn resync_at(&self) -> Option<Instant> {
        self.resync.due_at()
    }

    /// Applies the notifications that have come.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut is_stale = false;
        let poll = self.monitor.poll_read(cx, |message| {
            is_stale |= follow(Arc::make_mut(&mut self.mirror), message, &mut self.deltas).is_err();
        });
        if is_stale {
            self.distrust();
        }
        poll
    }

    fn distrust(&mut self) {
        self.doubts = Doubts::Everything;
        self.resync.ask();
    }

    /// Dumps the kernel's tables if that is due, and returns all changes since the last call.
    pub(super) fn take_deltas(&mut self) -> Vec<Delta> {
        if let Some(started) = self.resync.start() {
            if let Err(refusal) = self.read_again() {
                tracing::warn!("cannot read the kernel's tables, and will try again: {refusal}");
                self.resync.retry();
            }
            self.resync.finish(started);
        }
        std::mem::take(&mut self.deltas)
    }

    fn read_again(&mut self) -> Result<(), Refusal> {
        let earlier = self.monitor.take_queued();
        if self.follow_all(&earlier).is_err() {
            self.doubts = Doubts::Everything;
        }
        let (mut new, gaps, consistent) = dump(&mut self.connection())?;
        // A dump of neighbours can skip some too, and those can be asked for one by one.
        for key in self.mirror.neighbors.keys() {
            if !new.neighbors.contains_key(key) && new.links.contains_key(&key.0) {
                let request = neighbor::question(key.0, key.1);
                let _ = self.connection().query(request, |it| new.load(it));
            }
        }
        let meanwhile = self.monitor.take_queued();
        let gaps = gaps.after_deletions(&meanwhile);
        for (table, key) in self.mirror.ipv6_routes_not_in(&new) {
            if gaps.may_hide(table, key) {
                new.copy_routes(&self.mirror, table, key);
            }
        }
        Arc::make_mut(&mut self.mirror).replace(new, &mut self.deltas);
        if self.follow_all(&meanwhile).is_err() || !consistent {
            self.distrust();
        } else if self.doubts.narrow(gaps) {
            self.resync.ask();
        }
        Ok(())
    }

    fn follow_all(&mut self, datagrams: &[Option<Vec<u8>>]) -> Result<(), Stale> {
        let all = datagrams.iter().flat_map(|datagram| {
            let loss = datagram.is_none().then_some(None);
            let told = messages(datagram.as_deref().unwrap_or_default());
            told.map(Some).chain(loss)
        });
        all.map(|message| follow(Arc::make_mut(&mut self.mirror), message, &mut self.deltas))
            .fold(Ok(()), Result::and)
    }
}

/// `None` stands for notifications that were lost.
fn follow(
    mirror: &mut Mirror,
    message: Option<Message<'_>>,
    deltas: &mut Vec<Delta>,
) -> Result<(), Stale> {
    let Some(message) = message else {
        tracing::info!("netlink notifications were lost; reading the kernel's tables again");
        return Err(Stale);
    };
    mirror.follow(message, deltas)
}

/// Links come first: that dump waits for the lock under which the kernel, having reported a link
/// as down, goes on to remove its routes.
fn dump(connection: &mut Connection) -> Result<(Mirror, Gaps, bool), Refusal> {
    let [ipv4, ipv6] = route::dump_requests();
    let requests = [
        Request::new(libc::RTM_GETLINK, NLM_F_DUMP, &LinkMessage::default()),
        Request::new(libc::RTM_GETNEIGH, NLM_F_DUMP, &NeighbourMessage::default()),
        ipv4,
    ];
    let (mut mirror, mut gaps, mut consistent) = (Mirror::default(), Gaps::default(), true);
    for request in requests {
        consistent &= connection.query(request, |message| mirror.load(message))?;
    }
    consistent &= connection.query_in_parts(ipv6, |part, message| {
        gaps.note(part, message.map_or(&[], |it| it.payload));
        message.into_iter().for_each(|it| mirror.load(it));
    })?;
    Ok((mirror, gaps, consistent))
}
