//! The rate limit, and the account of what it holds back. It has no clock of its own.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::time::{Duration, Instant};

use tracing::Level;

/// A quiet topic may log this many lines at once, as a start with many SIDs does.
const BURST: u32 = 100;
/// After that, it gets one line in this time.
const INTERVAL: Duration = Duration::from_secs(1);

pub struct Limiter<K> {
    topics: HashMap<K, Allowance>,
    total: u64,
}

struct Allowance {
    /// When it will have its whole burst again.
    restored: Instant,
    held: Option<Held>,
}

/// The lines of one topic that were held back since the last account.
#[derive(Debug, PartialEq, Eq)]
pub struct Held {
    pub level: Level,
    count: u64,
    last: String,
}

impl fmt::Display for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, last) = (self.count, &self.last);
        write!(f, "held back {count} of this kind, the last being: {last}")
    }
}

impl<K> Default for Limiter<K> {
    fn default() -> Self {
        Self {
            topics: HashMap::new(),
            total: 0,
        }
    }
}

impl<K: Eq + Hash> Limiter<K> {
    /// Whether the line may be written.
    pub fn admit(&mut self, topic: K, level: Level, text: &str, now: Instant) -> bool {
        let allowance = self.topics.entry(topic).or_insert(Allowance {
            restored: now,
            held: None,
        });
        let restored = allowance.restored.max(now) + INTERVAL;
        // Until the account is given, a later line would come before the earlier one that it quotes.
        if allowance.held.is_none() && restored <= now + INTERVAL * BURST {
            allowance.restored = restored;
            return true;
        }
        allowance.held = Some(Held {
            level,
            count: allowance.held.as_ref().map_or(1, |held| held.count + 1),
            last: text.to_owned(),
        });
        self.total += 1;
        false
    }

    /// Also forgets the topics that have gone quiet.
    pub fn take_accounts(&mut self, now: Instant) -> Vec<Held> {
        let held = self.topics.values_mut().filter_map(|it| it.held.take());
        let accounts = held.collect();
        self.topics.retain(|_, allowance| allowance.restored > now);
        accounts
    }

    pub fn total(&self) -> u64 {
        self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of `count` numbered lines get through.
    fn flood(limiter: &mut Limiter<char>, topic: char, count: usize, now: Instant) -> usize {
        let admitted = |n: &usize| limiter.admit(topic, Level::WARN, &format!("line {n}"), now);
        (1..=count).filter(admitted).count()
    }

    #[test]
    fn a_flood_is_cut_and_accounted_for_once() {
        let (mut limiter, now) = (Limiter::default(), Instant::now());
        assert_eq!(flood(&mut limiter, 'a', 1000, now), 100);
        let accounts = limiter.take_accounts(now);
        assert_eq!(accounts.len(), 1);
        assert_eq!(accounts[0].level, Level::WARN);
        assert_eq!(
            accounts[0].to_string(),
            "held back 900 of this kind, the last being: line 1000"
        );
        assert_eq!(limiter.take_accounts(now), []);
        assert_eq!(limiter.total(), 900);
    }

    #[test]
    fn a_flood_that_goes_on_gets_a_line_a_second() {
        let (mut limiter, start) = (Limiter::default(), Instant::now());
        flood(&mut limiter, 'a', 1000, start);
        for seconds in [5, 10, 15] {
            let now = start + Duration::from_secs(seconds);
            limiter.take_accounts(now);
            assert_eq!(flood(&mut limiter, 'a', 1000, now), 5);
        }
    }

    #[test]
    fn no_line_overtakes_the_account_of_earlier_ones() {
        let (mut limiter, start) = (Limiter::default(), Instant::now());
        flood(&mut limiter, 'a', 101, start);
        assert_eq!(flood(&mut limiter, 'a', 1, start + INTERVAL * 3), 0);
    }

    #[test]
    fn one_topics_flood_does_not_silence_another() {
        let (mut limiter, now) = (Limiter::default(), Instant::now());
        flood(&mut limiter, 'a', 1000, now);
        assert_eq!(flood(&mut limiter, 'b', 3, now), 3);
    }

    #[test]
    fn a_quiet_topic_is_forgotten_and_has_its_burst_again() {
        let (mut limiter, start) = (Limiter::default(), Instant::now());
        flood(&mut limiter, 'a', 1000, start);
        let later = start + INTERVAL * BURST;
        limiter.take_accounts(later);
        assert!(limiter.topics.is_empty());
        assert_eq!(flood(&mut limiter, 'a', 1000, later), 100);
    }
}
