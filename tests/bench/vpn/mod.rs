//! VPN routes from BGP: how long a large feed takes, and how long a PE's failure does.

mod failover;
pub mod feed;
mod import;
pub mod probe;
pub mod router;

use std::time::Duration;

use anyhow::{Context, Result};

use self::feed::Pe;
use self::probe::Flow;
use crate::Options;
use crate::contest::spread;

/// A case's name, and what measures it and returns its table.
pub type Case = (&'static str, fn(&Options) -> Result<String>);

pub const CASES: [Case; 2] = [
    (import::CASE, import::table),
    (failover::CASE, failover::table),
];
/// FRR takes minutes for a million routes.
const PATIENCE: Duration = Duration::from_secs(900);

/// Flows to about `count` of the first `routes` prefixes, evenly spread, and to the last of them.
pub fn sample(routes: usize, count: usize, pe: impl Fn(usize) -> Pe) -> Result<Vec<Flow>> {
    let numbers = (0..routes).rev().step_by(routes / count + 1);
    let flow = |number| Flow::new(feed::prefix(number), pe(number).sid(feed::prefix(number)));
    numbers.map(flow).collect()
}

/// Measures each contender once in each round, each round starting with the next one. Returns each
/// contender's figures by round.
pub fn take_turns<C: std::fmt::Display, F: std::fmt::Debug>(
    options: &Options,
    contenders: &[C],
    measure: impl Fn(&C) -> Result<F>,
) -> Result<Vec<Vec<F>>> {
    let mut all = Vec::from_iter(contenders.iter().map(|_| Vec::new()));
    for round in 0..usize::from(options.rounds) {
        for index in (0..contenders.len()).map(|turn| (round + turn) % contenders.len()) {
            let turn = format!("round {}, {}", round + 1, contenders[index]);
            let figures = measure(&contenders[index]).context(turn.clone())?;
            println!("{turn}: {figures:.2?}");
            all[index].push(figures);
        }
    }
    Ok(all)
}

pub fn median<F>(rounds: &[F], figure: impl Fn(&F) -> f64) -> f64 {
    spread(rounds.iter().map(figure))[1]
}

/// The median of the rounds' ratios, and their range, as two cells.
pub fn ratio(own: impl Iterator<Item = f64>, other: impl Iterator<Item = f64>) -> String {
    let [least, median, most] = spread(own.zip(other).map(|(own, other)| own / other));
    format!("{median:.2} | {least:.2} to {most:.2}")
}
