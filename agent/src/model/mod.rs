//! What is configured, allocated and reported, as plain data.

pub mod advertising;
pub mod collections;
pub mod config;
pub mod csid;
pub mod locator;
pub mod paging;
pub mod report;
pub mod state;
