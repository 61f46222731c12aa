//! Follows the namespaces behind the names in `/run/netns` that the main thread wants.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tokio::task::JoinHandle;

use super::follower::Follower;
use super::{Found, News, Order, Shared};
use crate::VrfName;
use crate::netlink::NamespaceHandle;

/// Where `ip netns` and zebra keep the names of namespaces.
const FOLDER: &str = "/run/netns";
/// How many names a tick looks at while the folder stays the same. That finds a symbolic link whose
/// target has gone, and tries a failure again.
const SAMPLE: usize = 64;

type Inode = (u64, u64);

fn inode(metadata: &Metadata) -> Inode {
    (metadata.dev(), metadata.ino())
}

fn path(name: &VrfName) -> PathBuf {
    Path::new(FOLDER).join(name.as_str())
}

#[derive(Default)]
enum State {
    #[default]
    Absent,
    Failed,
    /// The task ends if it cannot read the namespace.
    Followed(Inode, JoinHandle<()>),
}

pub(super) struct Names {
    shared: Shared,
    own: Inode,
    all: BTreeMap<VrfName, State>,
    followed: BTreeSet<Inode>,
    /// What the folder looked like at the last two ticks: `ip netns add` mounts a namespace only
    /// after it has made the file.
    stamps: [Option<(Inode, i64, i64)>; 2],
    last_sampled: Option<VrfName>,
}

impl Names {
    pub fn new(shared: Shared) -> io::Result<Self> {
        Ok(Self {
            shared,
            own: inode(&fs::metadata("/proc/thread-self/ns/net")?),
            all: BTreeMap::new(),
            followed: BTreeSet::new(),
            stamps: [None; 2],
            last_sampled: None,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn obey(&mut self, order: Order) {
        for name in &order.unwatch {
            self.release(name);
            self.all.remove(name);
        }
        let new = order.watch.iter().map(|name| (name.clone(), State::Absent));
        self.all.extend(new);
        match order.check_all {
            true => self.check(Vec::from_iter(self.all.keys().cloned())),
            false => self.check(order.watch),
        }
    }

    pub fn tick(&mut self) {
        let folder = fs::metadata(FOLDER).ok();
        let stamp = folder.map(|it| (inode(&it), it.ctime(), it.ctime_nsec()));
        let count = if self.stamps == [stamp; 2] {
            SAMPLE
        } else {
            usize::MAX
        };
        self.stamps = [self.stamps[1], stamp];
        let start = self.last_sampled.take().map_or(Unbounded, Excluded);
        let round = self.all.range((start, Unbounded)).chain(&self.all);
        let mut names =
            Vec::from_iter(round.take(count.min(self.all.len())).map(|it| it.0.clone()));
        self.last_sampled = names.last().cloned();
        names.sort();
        self.check(names);
    }

    fn identify(&self, name: &VrfName) -> io::Result<Option<Inode>> {
        match fs::metadata(path(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            // A file on which no namespace is mounted yet is on another device.
            metadata => Ok(Some(inode(&metadata?)).filter(|it| it.0 == self.own.0)),
        }
    }

    /// All let go first, since a namespace may have moved from one name to another.
    fn check(&mut self, names: Vec<VrfName>) {
        let mut free = Vec::new();
        for name in names {
            let found = self.identify(&name);
            if let Some(State::Followed(inode, task)) = self.all.get(&name) {
                if !task.is_finished() && found.as_ref().is_ok_and(|it| *it == Some(*inode)) {
                    continue;
                }
                self.release(&name);
            }
            free.push((name, found));
        }
        for (name, found) in free {
            let state = match found {
                Ok(None) => State::Absent,
                Ok(Some(inode)) if inode != self.own && self.followed.insert(inode) => {
                    let done = self.shared.begin();
                    let task = follow(name.clone(), inode, self.shared.clone(), done);
                    State::Followed(inode, tokio::spawn(task))
                }
                Ok(Some(_)) => {
                    self.fail(&name, io::Error::other("it is another VRF's namespace too"))
                }
                Err(error) => self.fail(&name, error),
            };
            let is_absent = matches!(state, State::Absent);
            if matches!(self.all.insert(name.clone(), state), Some(State::Failed)) && is_absent {
                self.shared.tell(News::Name(name, Found::Nothing));
            }
        }
    }

    fn fail(&self, name: &VrfName, error: io::Error) -> State {
        self.shared
            .tell(News::Name(name.clone(), Found::Failure(error)));
        State::Failed
    }

    /// A socket keeps its namespace alive, so one that was deleted has to be let go.
    fn release(&mut self, name: &VrfName) {
        if let Some(state) = self.all.get_mut(name)
            && let State::Followed(inode, task) = std::mem::take(state)
        {
            self.followed.remove(&inode);
            if task.is_finished() {
                *state = State::Failed;
            } else {
                task.abort();
                self.shared.tell(News::Name(name.clone(), Found::Nothing));
            }
        }
    }
}

async fn follow(name: VrfName, expected: Inode, shared: Shared, done: impl Sized) {
    let path = path(&name);
    let open = move || {
        let file = File::open(path)?;
        match inode(&file.metadata()?) == expected {
            true => Ok(NamespaceHandle::of(file)),
            false => Err(io::ErrorKind::NotFound.into()),
        }
    };
    let (follower, found) = match Follower::open(open, shared.clone()).await {
        Ok((follower, namespace)) => (Some(follower), Found::Namespace(namespace.into())),
        // It went meanwhile.
        Err(error) if error.kind() == io::ErrorKind::NotFound => (None, Found::Nothing),
        Err(error) => (None, Found::Failure(error)),
    };
    shared.tell(News::Name(name, found));
    drop(done);
    if let Some(follower) = follower {
        follower.run().await;
    }
}
