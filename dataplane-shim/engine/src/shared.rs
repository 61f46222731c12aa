//! The tables, shared between the thread that changes them and the workers.
//!
//! There are two copies. Workers read one, without a lock, for a batch at a time, while updates go
//! to the other; publishing swaps them. So a batch of updates is seen whole or not at all.

use left_right::{Absorb, ReadHandle, WriteHandle};

use crate::{Setting, Tables, Update};

/// One of the copies. It has its cache lines to itself, or writing to one would slow the readers
/// of the other.
#[derive(Clone, Debug, Default)]
#[repr(align(128))]
pub struct SharedTables(pub Tables);

// Nearly all are updates, so a box for those would only add an allocation to each.
#[allow(clippy::large_enum_variant)]
#[derive(Clone, Debug)]
enum Operation {
    Update(Update),
    Setting(Setting),
}

impl Absorb<Operation> for SharedTables {
    fn absorb_first(&mut self, operation: &mut Operation, other: &Self) {
        self.absorb_second(operation.clone(), other);
    }

    fn absorb_second(&mut self, operation: Operation, _: &Self) {
        match operation {
            Operation::Update(update) => self.0.apply(update),
            Operation::Setting(setting) => self.0.set(setting),
        }
    }

    fn sync_with(&mut self, first: &Self) {
        self.clone_from(first);
    }
}

pub type TablesReader = ReadHandle<SharedTables>;

/// The one way to change tables that are shared. Readers see the changes once it flushes.
pub struct Writer(WriteHandle<SharedTables, Operation>);

impl Writer {
    /// Makes the second copy.
    pub fn new(tables: Tables) -> (Self, TablesReader) {
        let (writer, reader) = split(tables);
        (Self(writer), reader)
    }

    pub fn append(&mut self, update: Update) {
        self.0.append(Operation::Update(update));
    }

    pub fn set(&mut self, setting: Setting) {
        self.0.append(Operation::Setting(setting));
    }

    pub fn flush(&mut self) {
        self.0.flush();
    }

    /// Flushes, and swaps the copies even if nothing has changed.
    pub fn publish(&mut self) {
        self.0.publish();
    }
}

impl std::ops::Deref for Writer {
    type Target = TablesReader;

    fn deref(&self) -> &TablesReader {
        &self.0
    }
}

pub(crate) fn split<O>(tables: Tables) -> (WriteHandle<SharedTables, O>, TablesReader)
where
    SharedTables: Absorb<O>,
{
    let (mut writer, reader) = left_right::new_from_empty(SharedTables(tables));
    // Until the first `publish`, updates bypass the log, and `flush` finds nothing to do.
    writer.publish();
    (writer, reader)
}
