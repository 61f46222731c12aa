//! Decides which ports have receive rings.

use std::collections::BTreeMap;

use packet_engine::PortId;

/// So many ports may have rings. With 8 MB in each, that is 160 MB for each worker.
pub(super) const MOST: usize = 20;
/// So many may have them without traffic. The rest of the budget is kept for ports that turn busy.
pub(super) const UNASKED: usize = 16;
/// A port is quiet after so many ticks with fewer frames than this in each.
const QUIET: (u32, u64) = (5, 1000);

#[derive(Debug, Default)]
pub(super) struct RingBudget(BTreeMap<PortId, Use>);

#[derive(Debug, Default)]
struct Use {
    /// Its count of frames at the last tick.
    received: Option<u64>,
    quiet_ticks: u32,
}

impl RingBudget {
    pub fn has(&self, port: PortId) -> bool {
        self.0.contains_key(&port)
    }

    pub fn holders(&self) -> impl Iterator<Item = PortId> {
        self.0.keys().copied()
    }

    /// For a port that has had no traffic yet. Returns whether it gets rings.
    pub fn offer(&mut self, port: PortId) -> bool {
        self.0.len() < UNASKED && self.ask(port)
    }

    /// For a busy port. Returns whether it gets rings.
    pub fn ask(&mut self, port: PortId) -> bool {
        if self.0.len() < MOST {
            self.0.entry(port).or_default();
        }
        self.has(port)
    }

    pub fn give_back(&mut self, port: PortId) {
        self.0.remove(&port);
    }

    /// Takes each port's count of frames. Returns those that lose their rings.
    pub fn tick(&mut self, received: impl Fn(PortId) -> u64) -> Vec<PortId> {
        let mut quiet = Vec::new();
        for (&port, usage) in &mut self.0 {
            let now = received(port);
            let is_quiet = (usage.received.replace(now)).is_some_and(|old| now < old + QUIET.1);
            usage.quiet_ticks = if is_quiet {
                usage.quiet_ticks.saturating_add(1)
            } else {
                0
            };
            quiet.extend((usage.quiet_ticks >= QUIET.0).then_some((usage.quiet_ticks, port)));
        }
        quiet.sort_unstable();
        let excess = self.0.len().saturating_sub(UNASKED);
        let losers = Vec::from_iter(quiet.iter().rev().take(excess).map(|it| it.1));
        losers.iter().for_each(|port| self.give_back(*port));
        losers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ports(range: std::ops::Range<u32>) -> impl Iterator<Item = PortId> {
        range.map(PortId)
    }

    #[test]
    fn idle_ports_leave_room_for_busy_ones_and_keep_their_rings_until_those_come() {
        let mut budget = RingBudget::default();
        assert_eq!(ports(0..100).filter(|it| budget.offer(*it)).count(), 16);
        assert!((0..100).all(|_| budget.tick(|_| 0).is_empty()));
        assert_eq!(ports(100..200).filter(|it| budget.ask(*it)).count(), 4);
        let losers = budget.tick(|_| 0);
        assert_eq!(losers.len(), 4);
        assert!(losers.iter().all(|it| it.0 < 16));
    }

    #[test]
    fn a_port_loses_its_rings_only_after_five_quiet_ticks() {
        let mut budget = RingBudget::default();
        assert!(ports(0..20).all(|it| budget.ask(it)));
        let mut tick = |second: u64| {
            budget.tick(|port| 1000 * if port.0 == 7 { second.min(10) } else { second })
        };
        assert!((0..15).all(|second| tick(second).is_empty()));
        assert_eq!(tick(15), [PortId(7)]);
        assert!(budget.ask(PortId(20)) && !budget.ask(PortId(7)));
    }
}
