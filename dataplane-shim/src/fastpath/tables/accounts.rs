//! The counters of policies' segment lists.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::sync::Arc;

use packet_engine::Meter;

use crate::{Account, Traffic};

/// So many that no path names any longer are kept, in case a policy returns to them.
const MAX_IDLE: usize = 1024;

#[derive(Default)]
pub(super) struct Accounts {
    /// With the number of paths that count there.
    meters: BTreeMap<Account, (Meter, usize)>,
    /// The longest idle first.
    idle: VecDeque<Account>,
    /// What the forgotten lists of each policy had counted, so that its sum never falls.
    forgotten: BTreeMap<Arc<str>, Traffic>,
}

impl Accounts {
    /// Each call is to be matched by one of [`Self::release`].
    pub fn acquire(&mut self, account: &Account, workers: usize) -> Meter {
        let entry = self.meters.entry(account.clone());
        let (meter, users) = entry.or_insert_with(|| (Meter::new(workers), 0));
        if *users == 0 {
            self.idle.retain(|idle| idle != account);
        }
        *users += 1;
        meter.clone()
    }

    pub fn release(&mut self, account: &Account) {
        if let Some((_, users @ 1..)) = self.meters.get_mut(account) {
            *users -= 1;
            self.idle.extend((*users == 0).then(|| account.clone()));
        }
        if self.idle.len() > MAX_IDLE
            && let Some(oldest) = self.idle.pop_front()
        {
            self.forget(&oldest);
        }
    }

    fn forget(&mut self, account: &Account) {
        let (packets, bytes) = self
            .meters
            .remove(account)
            .map_or((0, 0), |it| it.0.total());
        let next = self.meters.range(rest_of(&account.policy)..).next();
        if next.is_some_and(|(other, _)| other.policy == account.policy) {
            let sum = self.forgotten.entry(account.policy.clone()).or_default();
            *sum = (sum.packets + packets, sum.bytes + bytes).into();
        } else {
            self.forgotten.remove(&account.policy);
        }
    }

    pub fn traffic(&self) -> BTreeMap<Account, Traffic> {
        let lists = self.meters.iter();
        let lists = lists.map(|(account, (meter, _))| (account.clone(), meter.total().into()));
        let rest = self
            .forgotten
            .iter()
            .map(|(policy, sum)| (rest_of(policy), *sum));
        rest.chain(lists).collect()
    }
}

/// No policy has this list, and it comes before all that one has.
fn rest_of(policy: &Arc<str>) -> Account {
    Account {
        policy: policy.clone(),
        list: Ipv6Addr::UNSPECIFIED.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_that_is_given_new_lists_without_end_keeps_its_sum_in_bounded_room() {
        let list = |number: u128| Account {
            policy: "gold".into(),
            list: Ipv6Addr::from_bits(number).into(),
        };
        let mut accounts = Accounts::default();
        for number in 1..=3000 {
            accounts.acquire(&list(number), 1).count(0, 1, 100);
            accounts.release(&list(number - 1));
        }
        let all = accounts.traffic();
        assert_eq!(all.values().map(|it| it.packets).sum::<u64>(), 3000);
        assert_eq!(all.len(), MAX_IDLE + 2);
    }
}
