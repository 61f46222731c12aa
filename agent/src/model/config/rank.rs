//! The order of SIDs and of policies.

use std::sync::Arc;

use crate::model::report::Origin;

/// An object's place among those of its kind: first the file's, as they are written, and then each
/// other source's by name. It does not depend on which other objects a source has.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rank {
    /// Only the order of the numbers means anything.
    File(u64),
    Named(Origin, Arc<str>),
}
