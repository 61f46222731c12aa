//! What a back end needs to work in one network namespace.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{HostEvent, HostState, Mirror, NamespaceId, Update};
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
        for (id, table) in &mirror.tables {
            handle.note_size(*id, table.len());
        }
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

    pub(super) fn apply(
        &mut self,
        state: &mut HostState,
        updates: Vec<Update>,
        events: &mut Vec<HostEvent>,
    ) {
        // While it is shared, a change would copy it.
        self.mirror = Mirror::empty().clone();
        let mut tables = BTreeSet::new();
        for update in updates {
            if let Update::Routes(table, ..) = update {
                tables.insert(table);
            }
            state.apply(self.id, update, events);
        }
        self.mirror = state
            .mirrors
            .get(&self.id)
            .unwrap_or(Mirror::empty())
            .clone();
        for (id, table) in tables
            .into_iter()
            .filter_map(|id| self.mirror.tables.get_key_value(&id))
        {
            self.handle.note_size(*id, table.len());
        }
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
