//! The main loop, which joins the sources, the resolver and the back end; and the way to ask it.

mod adoption;
mod backend;
mod core;
mod edits;
mod feed;
mod handle;
mod jobs;
mod journal;
mod line_warnings;
pub mod lookup;
mod questions;
mod rows;
mod snapshot;

pub use self::core::Core;
pub use backend::{check_kernel, clean};
pub use feed::{Feed, RouteChanges};
pub use handle::Handle;
pub use rows::Rows;
pub use snapshot::{Readings, Snapshot};
