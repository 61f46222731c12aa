//! From intent to the wanted state, with no sockets.

pub mod intent;
pub mod resolver;
pub mod saved;
