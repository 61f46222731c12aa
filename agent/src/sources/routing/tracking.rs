//! zebra's next-hop tracking, checked against the kernel's tables. It has no socket and no clock.
//!
//! zebra decides, since it knows the IGP's metric and FRR's configuration. But from FRR 10.6 it can
//! miss a change, and it takes srv6d's imported routes for part of the underlay.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use dataplane_shim::Preference;
use ipnet::Ipv6Net;

use super::Reach;
use super::default_route::DefaultRoute;
use super::underlay::Changes;

/// zebra and the kernel always differ for a moment. If they still do after this time, zebra is asked
/// again, and then after twice as long each time.
const FIRST_RETRY: Duration = Duration::from_millis(50);
const MAX_DOUBLINGS: u32 = 9;
/// After so many, a route that only zebra has no longer counts.
const RETRIES_BEFORE_OVERRULING: u32 = 5;

/// How zebra resolves a SID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    Route(Reach),
    DefaultRoute,
    Blackhole,
    NoRoute,
}

#[derive(Default)]
struct Tracked {
    kernel: Option<Reach>,
    zebra: Option<Answer>,
    /// That of the last route of the underlay's by which zebra resolved it.
    igp_metric: Option<u32>,
    /// While the two differ: when to ask again, and how often that has been done.
    retry: Option<(Instant, u32)>,
    is_overruled: bool,
    /// The last outcome, and whether it was up to the default route.
    told: Option<(Option<Reach>, bool)>,
}

impl Tracked {
    fn kernel_prefix(&self) -> Option<Ipv6Net> {
        self.kernel.map(|reach| reach.prefix)
    }

    fn is_imported(&self, route: Reach) -> bool {
        route.metric == Preference::Learned.metric() & 0xff_ffff
            && self.kernel_prefix() != Some(route.prefix)
    }

    fn is_disputed(&self) -> bool {
        match self.zebra {
            None => false,
            Some(Answer::Route(route)) if self.is_imported(route) => false,
            Some(Answer::Route(route)) => self.kernel_prefix() != Some(route.prefix),
            Some(Answer::DefaultRoute) => self.kernel_prefix() != Some(Ipv6Net::default()),
            Some(Answer::Blackhole | Answer::NoRoute) => self.kernel.is_some(),
        }
    }

    /// Its route, even if that is the default one.
    fn route(&self, answer: Answer) -> Option<Reach> {
        let was_reachable = self.told.is_some_and(|(reach, _)| reach.is_some());
        let (prefix, metric) = match answer {
            Answer::Blackhole | Answer::NoRoute => return None,
            _ if self.is_overruled => (self.kernel_prefix()?, None),
            // The metric stays as it was, or installing a route could undo its own selection.
            Answer::Route(route) if self.is_imported(route) => {
                (self.kernel_prefix()?, self.igp_metric)
            }
            Answer::Route(route) => return Some(route),
            // zebra's may be an imported one.
            Answer::DefaultRoute if self.kernel.is_none() && !was_reachable => return None,
            Answer::DefaultRoute => (Ipv6Net::default(), None),
        };
        // Among equal paths, a SID that is known to be alive wins.
        let metric = metric.filter(|_| prefix.prefix_len() > 0);
        let metric = metric.unwrap_or(u32::MAX);
        Some(Reach { prefix, metric })
    }
}

#[derive(Default)]
pub struct Tracking {
    sids: BTreeMap<Ipv6Addr, Tracked>,
    unanswered: BTreeSet<Ipv6Addr>,
    retries: BTreeSet<(Instant, Ipv6Addr)>,
    /// The SIDs for which [`Self::take_guesses`] may have something new.
    unguessed: BTreeSet<Ipv6Addr>,
    default_route: DefaultRoute,
    changes: Changes,
}

impl Tracking {
    /// What is known of the SID already is among the next changes.
    pub fn track(&mut self, sid: Ipv6Addr, kernel: Option<Reach>, now: Instant) {
        let tracked = self.sids.entry(sid).or_default();
        match tracked.told {
            Some((reach, _)) => self.changes.push((sid, reach)),
            None => drop(self.unanswered.insert(sid)),
        }
        self.unguessed.insert(sid);
        self.set_kernel_route(sid, kernel, now);
    }

    pub fn untrack(&mut self, sid: Ipv6Addr) {
        self.unanswered.remove(&sid);
        if let Some((at, _)) = self.sids.remove(&sid).and_then(|tracked| tracked.retry) {
            self.retries.remove(&(at, sid));
        }
    }

    pub fn has_all_answers(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// What has changed in the kernel's routes to the SIDs of which zebra has said nothing yet.
    pub fn take_guesses(&mut self) -> Vec<(Ipv6Addr, Option<Ipv6Net>)> {
        let sids = std::mem::take(&mut self.unguessed).into_iter();
        let counts = |prefix: &Ipv6Net| prefix.prefix_len() > 0 || self.default_route.counts();
        let route = |sid| self.sids.get(&sid)?.kernel_prefix().filter(counts);
        let unanswered = sids.filter(|sid| self.unanswered.contains(sid));
        unanswered.map(|sid| (sid, route(sid))).collect()
    }

    pub fn set_kernel_route(&mut self, sid: Ipv6Addr, kernel: Option<Reach>, now: Instant) {
        if let Some(tracked) = self.sids.get_mut(&sid).filter(|it| it.kernel != kernel) {
            tracked.kernel = kernel;
            self.unguessed.insert(sid);
            self.compare(sid, now);
        }
    }

    pub fn answer(&mut self, sid: Ipv6Addr, answer: Answer, now: Instant) {
        let Some(tracked) = self.sids.get_mut(&sid) else {
            return;
        };
        tracked.zebra = Some(answer);
        let has_default = tracked.kernel_prefix() == Some(Ipv6Net::default());
        self.unanswered.remove(&sid);
        self.adjust_default_route(|it| match answer {
            Answer::DefaultRoute => it.is_used_by_zebra = true,
            Answer::NoRoute if has_default => it.is_used_by_zebra = false,
            _ => {}
        });
        self.compare(sid, now);
    }

    pub fn adjust_default_route(&mut self, change: impl FnOnce(&mut DefaultRoute)) {
        let counted = self.default_route.counts();
        change(&mut self.default_route);
        if self.default_route.counts() != counted {
            self.unguessed.extend(&self.unanswered);
            for sid in Vec::from_iter(self.sids.keys().copied()) {
                self.judge(sid);
            }
        }
    }

    pub fn next_retry(&self) -> Option<Instant> {
        self.retries.first().map(|(at, _)| *at)
    }

    /// The SIDs about which zebra must now be asked again. One that is away, or has just restarted,
    /// is not overruled: what it said before stands until it has settled.
    pub fn retry(&mut self, now: Instant, is_settled: bool) -> Vec<Ipv6Addr> {
        let due = self.retries.iter().take_while(|(at, _)| *at <= now);
        let due = Vec::from_iter(due.map(|(_, sid)| *sid));
        for &sid in &due {
            let Some(tracked) = self.sids.get_mut(&sid) else {
                continue;
            };
            let count = tracked
                .retry
                .map_or(0, |(_, count)| count.saturating_add(1));
            let is_lost = (tracked.kernel_prefix()).is_none_or(|it| it.prefix_len() == 0);
            tracked.is_overruled |= is_settled && is_lost && count >= RETRIES_BEFORE_OVERRULING;
            self.schedule(sid, Some(count), now);
            self.judge(sid);
        }
        due
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// Follows a change on either side.
    fn compare(&mut self, sid: Ipv6Addr, now: Instant) {
        let Some(tracked) = self.sids.get_mut(&sid) else {
            return;
        };
        let is_disputed = tracked.is_disputed();
        tracked.is_overruled &= is_disputed;
        if let Some(Answer::Route(route)) = tracked.zebra
            && tracked.kernel_prefix() == Some(route.prefix)
        {
            tracked.igp_metric = Some(route.metric);
            self.adjust_default_route(|it| it.has_seen_longer_route = true);
        }
        self.schedule(sid, is_disputed.then_some(0), now);
        self.judge(sid);
    }

    /// Replaces its next retry with the one after `count` others, or with none.
    fn schedule(&mut self, sid: Ipv6Addr, count: Option<u32>, now: Instant) {
        let Some(tracked) = self.sids.get_mut(&sid) else {
            return;
        };
        let wait = |count: u32| FIRST_RETRY * (1 << count.min(MAX_DOUBLINGS));
        let next = count.map(|count| (now + wait(count), count));
        if let Some((at, _)) = std::mem::replace(&mut tracked.retry, next) {
            self.retries.remove(&(at, sid));
        }
        self.retries.extend(next.map(|(at, _)| (at, sid)));
    }

    fn judge(&mut self, sid: Ipv6Addr) {
        let Some(tracked) = self.sids.get_mut(&sid) else {
            return;
        };
        let Some(route) = tracked.zebra.map(|answer| tracked.route(answer)) else {
            return;
        };
        let is_default = route.is_some_and(|route| route.prefix.prefix_len() == 0);
        let reach = route.filter(|_| !is_default || self.default_route.counts());
        let old = tracked.told.replace((reach, is_default));
        if is_default && self.default_route.is_used_by_zebra && old != tracked.told {
            self.default_route.explain(sid);
        }
        if old.map(|(reach, _)| reach) != Some(reach) {
            self.changes.push((sid, reach));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SID: Ipv6Addr = Ipv6Addr::new(0xfc00, 0, 2, 0xd6, 0, 0, 0, 0);
    const OTHER: Ipv6Addr = Ipv6Addr::new(0xfc00, 0, 3, 0xd6, 0, 0, 0, 0);

    fn reach(prefix: &str, metric: u32) -> Reach {
        let prefix = prefix.parse().unwrap();
        Reach { prefix, metric }
    }

    /// Both sides have this route to [`SID`], and zebra gives it the metric 10.
    fn agreed(prefix: &str, now: Instant) -> Tracking {
        let mut tracking = Tracking::default();
        tracking.track(SID, Some(reach(prefix, 20)), now);
        tracking.answer(SID, Answer::Route(reach(prefix, 10)), now);
        assert_eq!(tracking.take_changes(), [(SID, Some(reach(prefix, 10)))]);
        assert_eq!(tracking.next_retry(), None);
        tracking
    }

    fn retry(tracking: &mut Tracking, is_settled: bool) {
        let at = tracking.next_retry().unwrap();
        assert_eq!(tracking.retry(at, is_settled), [SID]);
    }

    #[test]
    fn a_route_that_is_deleted_and_added_at_once_changes_nothing() {
        let now = Instant::now();
        let mut tracking = agreed("fc00:0:2::/48", now);
        tracking.set_kernel_route(SID, None, now);
        tracking.set_kernel_route(SID, Some(reach("fc00:0:2::/48", 20)), now);
        assert_eq!(tracking.take_changes(), []);
        assert_eq!(tracking.next_retry(), None);
    }

    #[test]
    fn a_zebra_that_keeps_a_deleted_route_is_asked_again_and_overruled_once_it_has_settled() {
        let now = Instant::now();
        let mut tracking = agreed("fc00:0:2::/48", now);
        tracking.set_kernel_route(SID, None, now);
        (0..40).for_each(|_| retry(&mut tracking, false));
        assert_eq!(tracking.take_changes(), []);
        retry(&mut tracking, true);
        assert_eq!(tracking.take_changes(), [(SID, None)]);
        tracking.set_kernel_route(SID, Some(reach("fc00:0:2::/48", 20)), now);
        let back = Some(reach("fc00:0:2::/48", 10));
        assert_eq!(tracking.take_changes(), [(SID, back)]);
    }

    #[test]
    fn a_route_that_zebra_does_not_accept_is_asked_about_and_never_counts() {
        let now = Instant::now();
        let mut tracking = agreed("fc00:0:2::/48", now);
        tracking.answer(SID, Answer::NoRoute, now);
        (0..40).for_each(|_| retry(&mut tracking, true));
        assert_eq!(tracking.take_changes(), [(SID, None)]);
        tracking.untrack(SID);
        assert_eq!(tracking.next_retry(), None);
    }

    #[test]
    fn an_imported_route_neither_hides_the_underlay_nor_stands_in_for_it() {
        let now = Instant::now();
        let mut tracking = agreed("fc00::/16", now);
        tracking.answer(SID, Answer::Route(reach("fc00:0:2::/48", 9252)), now);
        assert_eq!(tracking.take_changes(), []);
        tracking.set_kernel_route(SID, None, now);
        assert_eq!(tracking.take_changes(), [(SID, None)]);

        tracking.track(OTHER, None, now);
        tracking.adjust_default_route(|it| it.is_stated = true);
        tracking.answer(OTHER, Answer::DefaultRoute, now);
        assert_eq!(tracking.take_changes(), [(OTHER, None)]);
    }

    #[test]
    fn the_order_of_answers_does_not_decide_whether_the_default_route_counts() {
        let now = Instant::now();
        let mut tracking = Tracking::default();
        tracking.track(SID, Some(reach("::/0", 20)), now);
        tracking.answer(SID, Answer::DefaultRoute, now);
        let by_default = Some(reach("::/0", u32::MAX));
        assert_eq!(tracking.take_changes(), [(SID, by_default)]);
        let own = reach("fc00:0:3::/48", 10);
        tracking.track(OTHER, Some(own), now);
        tracking.answer(OTHER, Answer::Route(own), now);
        assert_eq!(tracking.take_changes(), [(SID, None), (OTHER, Some(own))]);
    }
}
