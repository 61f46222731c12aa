//! Names that earlier releases had, in front of what has replaced them.

use left_right::{Absorb, WriteHandle};

use crate::{SharedTables, Tables, TablesReader, Update};

/// A [`Writer`](crate::Writer) that takes no [`Setting`](crate::Setting)s.
pub type TablesWriter = WriteHandle<SharedTables, Update>;

impl Absorb<Update> for SharedTables {
    fn absorb_first(&mut self, update: &mut Update, _: &Self) {
        self.0.apply(update.clone());
    }

    fn sync_with(&mut self, first: &Self) {
        self.clone_from(first);
    }
}

impl Tables {
    /// See [`Writer::new`](crate::Writer::new).
    pub fn share(self) -> (TablesWriter, TablesReader) {
        crate::shared::split(self)
    }
}
