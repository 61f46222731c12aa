//! The engine's tables, shared with the workers.

pub(super) use packet_engine::{TablesReader as Reader, Writer};
