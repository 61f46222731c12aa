//! What a back end needs to work in one network namespace.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{HostState, Mirror, NamespaceId};
use crate::netlink::{Connection, NamespaceHandle};

#[derive(Debug)]
pub(crate) struct Namespace {
    id: NamespaceId,
    handle: NamespaceHandle,
    connection: Mutex<Connection>,
    /// The one that the [`HostState`] has.
    mirror: Arc<Mirror>,
}

impl Namespace {
    pub(super) fn new(
        id: NamespaceId,
        handle: NamespaceHandle,
        connection: Connection,
        mirror: Mirror,
    ) -> Self {
        Self {
            id,
            connection: Mutex::new(connection.belonging_to(handle.clone())),
            handle,
            mirror: mirror.into(),
        }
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

    /// Lets go of the mirror for the time of `work`, so that changing it copies nothing.
    pub(super) fn change(&mut self, state: &mut HostState, work: impl FnOnce(&mut HostState)) {
        self.mirror = Mirror::empty().clone();
        work(state);
        self.mirror = state
            .mirrors
            .get(&self.id)
            .unwrap_or(Mirror::empty())
            .clone();
    }

    /// Routes that are changed through this connection cause no [`super::HostEvent`].
    pub fn connection(&self) -> MutexGuard<'_, Connection> {
        self.connection
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// See [`NamespaceHandle::enter`].
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        self.handle.enter(work)
    }

    /// For other threads.
    pub fn handle(&self) -> &NamespaceHandle {
        &self.handle
    }
}
