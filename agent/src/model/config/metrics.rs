//! `[metrics]`.

use std::net::{Ipv4Addr, SocketAddr};

use super::reader::Table;
use super::value::Bounded;

const DEFAULT_MAX_SERIES: usize = 20_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metrics {
    pub listen: SocketAddr,
    pub max_series: usize,
}

pub fn read(table: &Table) -> Option<Metrics> {
    let listen = table
        .get("listen")
        .unwrap_or((Ipv4Addr::LOCALHOST, 9816).into());
    // The least leaves room for the metrics that are never cut.
    let max_series = table.get::<Bounded<usize, 1000, 1_000_000>>("max-series");
    let max_series = max_series.map_or(DEFAULT_MAX_SERIES, |it| it.0);
    table
        .get("enabled")
        .unwrap_or(true)
        .then_some(Metrics { listen, max_series })
}
