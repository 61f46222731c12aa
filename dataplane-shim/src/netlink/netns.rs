//! A way into a network namespace, for any thread.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Connection;
use crate::Descriptors;

/// A dump of more routes than this takes milliseconds.
pub(crate) const LARGE_TABLE: usize = 2000;

/// It keeps the namespace alive, so it must not outlast the VRF.
#[derive(Clone, Debug)]
pub(crate) struct NamespaceHandle {
    /// srv6d's own namespace has none: entering it needs no privilege.
    file: Option<Arc<File>>,
    notes: Arc<Mutex<Notes>>,
}

/// What the mirror and the installers tell each other.
#[derive(Debug, Default)]
struct Notes {
    /// Each link that srv6d's routes have used, with the table of those routes.
    used_links: BTreeSet<(u32, u32)>,
    large_tables: BTreeSet<u32>,
}

impl NamespaceHandle {
    pub fn own() -> Self {
        Self {
            file: None,
            notes: Arc::default(),
        }
    }

    pub fn of(file: File) -> Self {
        Self {
            file: Some(file.into()),
            ..Self::own()
        }
    }

    /// Runs `work` inside the namespace. What it opens there stays open, so this fails while file
    /// descriptors are scarce. The caller must be in srv6d's own namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        Descriptors::keep_reserve()?;
        self.visit(work)
    }

    /// A socket for the link, address, neighbour and rule requests of one job. It may come out of the
    /// reserve of file descriptors, so it is not for keeping.
    pub fn connect(&self) -> io::Result<Connection> {
        self.visit(|| Connection::open(libc::NETLINK_ROUTE))
    }

    /// Says that routes of srv6d's in `table` use these links, and could go with them.
    pub fn note_use(&self, table: u32, links: impl IntoIterator<Item = u32>) {
        self.notes()
            .used_links
            .extend(links.into_iter().map(|link| (link, table)));
    }

    pub fn tables_using(&self, link: u32) -> Vec<u32> {
        let all = &self.notes().used_links;
        all.range((link, 0)..=(link, u32::MAX))
            .map(|it| it.1)
            .collect()
    }

    /// Says how many routes others have in a table.
    pub fn note_size(&self, table: u32, routes: usize) {
        match routes > LARGE_TABLE {
            true => self.notes().large_tables.insert(table),
            false => self.notes().large_tables.remove(&table),
        };
    }

    pub fn is_large(&self, table: u32) -> bool {
        self.notes().large_tables.contains(&table)
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn visit<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        match &self.file {
            Some(file) => packet_io::in_namespace(file.as_fd(), work),
            None => work(),
        }
    }
}
