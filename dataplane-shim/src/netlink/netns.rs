//! A way into a network namespace, for any thread.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::Connection;
use crate::Descriptors;

/// It keeps the namespace alive, so it must not outlast the VRF.
#[derive(Clone, Debug)]
pub(crate) struct NamespaceHandle {
    /// srv6d's own namespace has none: entering it needs no privilege.
    file: Option<Arc<File>>,
}

impl NamespaceHandle {
    pub fn own() -> Self {
        Self { file: None }
    }

    pub fn of(file: File) -> Self {
        Self {
            file: Some(file.into()),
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

    fn visit<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        match &self.file {
            Some(file) => packet_io::in_namespace(file.as_fd(), work),
            None => work(),
        }
    }
}
