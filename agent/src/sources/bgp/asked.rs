//! The SIDs whose reachability has been asked for, until the answer comes or is overdue.

use std::collections::{HashMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

/// How long a prefix keeps its former paths while zebra says nothing of its new SID.
const ANSWER_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Asked {
    due: HashMap<Ipv6Addr, Instant>,
    /// In order, with the questions that have since been answered or asked again.
    queue: VecDeque<(Instant, Ipv6Addr)>,
}

impl Asked {
    pub fn ask(&mut self, sid: Ipv6Addr, now: Instant) {
        self.due.insert(sid, now + ANSWER_TIME);
        self.queue.push_back((now + ANSWER_TIME, sid));
    }

    pub fn answer(&mut self, sid: Ipv6Addr) {
        self.due.remove(&sid);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.queue.front().map(|(due, _)| *due)
    }

    pub fn take_overdue(&mut self, now: Instant) -> Option<Ipv6Addr> {
        loop {
            let (due, sid) = self.queue.pop_front_if(|(due, _)| *due <= now)?;
            if self.due.get(&sid) == Some(&due) {
                self.due.remove(&sid);
                return Some(sid);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_unanswered_question_about_a_sid_runs_out() {
        let (mut asked, start) = (Asked::default(), Instant::now());
        let [answered, repeated] = [1, 2].map(Ipv6Addr::from_bits);
        let later = start + Duration::from_secs(1);
        asked.ask(answered, start);
        asked.answer(answered);
        asked.ask(repeated, start);
        asked.ask(repeated, later);
        assert_eq!(asked.take_overdue(start + ANSWER_TIME), None);
        assert_eq!(asked.take_overdue(later + ANSWER_TIME), Some(repeated));
        assert_eq!(asked.deadline(), None);
    }
}
