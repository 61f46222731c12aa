//! One VRF's routes.
//!
//! The longest destination wins, and among its routes the longest source; a plain route is one from
//! anywhere. So the winner is the longest destination among the routes whose source matches.
//!
//! Each source prefix therefore has a trie of its own destinations, and nothing is copied into it.
//! A lookup finds the sources that hold the packet's, asks the trie of each and the plain routes,
//! and keeps the longest answer. Routes for other sources are never seen, so falling back past them
//! costs nothing, and an update touches one trie. The cost grows only with how deeply *sources* nest.

mod bits;
mod buckets;
mod forest;
mod found;
mod trie;

use std::collections::HashMap;

use ipnet::{IpNet, Ipv6Net};
use rustc_hash::FxHashSet;

use self::bits::Wide;
use self::forest::{Forest, Root};
pub(crate) use self::found::Found;
use self::trie::Trie;
pub(crate) use self::trie::searches::LANES;
use self::trie::searches::Lanes;
use crate::Action;
use crate::wire::Address;

#[derive(Clone, Debug)]
pub(crate) struct Fib {
    v4: Trie<u32>,
    v6: Trie<Wide>,
    /// The host routes of `v4` that are [`Action::Local`], which are asked for with each source.
    local_v4: FxHashSet<u32>,
    /// The one trie in `sources`, whose values are tries in `destinations`.
    source_root: Root,
    sources: Forest<Root>,
    /// The same by exact prefix, so that an update need not walk down through the other sources.
    tries: HashMap<Ipv6Net, Root>,
    destinations: Forest<Action>,
}

impl Default for Fib {
    fn default() -> Self {
        Self {
            v4: Trie::default(),
            v6: Trie::default(),
            local_v4: FxHashSet::default(),
            source_root: Root::EMPTY,
            sources: Forest::default(),
            tries: HashMap::new(),
            destinations: Forest::default(),
        }
    }
}

impl Fib {
    /// The best of the routes that are for any source.
    #[inline(always)]
    pub fn plain(&self, destination: Address) -> Option<Found> {
        match destination {
            Address::V4(bits) => self.v4.longest(bits),
            Address::V6(bits) => self.v6.longest(bits.into()),
        }
    }

    /// The best of all routes, given what [`Self::plain`] finds.
    #[inline(always)]
    pub fn best(
        &self,
        source: Address,
        destination: Address,
        plain: Option<Found>,
    ) -> Option<Found> {
        match (source, destination) {
            (Address::V6(source), Address::V6(destination)) if self.source_root != Root::EMPTY => {
                self.best_by_source(source, destination, plain)
            }
            _ => plain,
        }
    }

    /// Whether it is an IPv4 address of the host, or a broadcast address that the host takes.
    #[inline(always)]
    pub fn is_local_ipv4(&self, address: Address) -> bool {
        matches!(address, Address::V4(bits) if self.local_v4.contains(&bits))
    }

    /// Whether it pays to make its lookups side by side.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.v4.is_large() || self.v6.is_large()
    }

    fn best_by_source(
        &self,
        source: u128,
        destination: u128,
        mut best: Option<Found>,
    ) -> Option<Found> {
        // The host's addresses and SIDs are theirs from any source.
        let kept = best.filter(|it| matches!(it.action(), Action::Local | Action::Sid(_)));
        for (_, trie) in self.sources.covering(self.source_root, source) {
            if let Some((len, action)) = self.destinations.covering(trie, destination).last()
                && best.is_none_or(|best| len >= best.len)
                && kept.is_none_or(|kept| len > kept.len)
            {
                best = Some(Found::new(len, action));
            }
        }
        best
    }

    pub fn set(&mut self, prefix: IpNet, action: Option<Action>) {
        let len = prefix.prefix_len();
        match prefix.addr().into() {
            Address::V4(bits) => {
                match (len, action) {
                    (32, Some(Action::Local)) => self.local_v4.insert(bits),
                    (32, _) => self.local_v4.remove(&bits),
                    _ => false,
                };
                self.v4.set(bits, len, action);
            }
            Address::V6(bits) => self.v6.set(bits.into(), len, action),
        }
    }

    pub fn set_by_source(&mut self, to: Ipv6Net, from: Ipv6Net, action: Option<Action>) {
        let old = self.tries.get(&from).copied().unwrap_or(Root::EMPTY);
        let new = self.destinations.set(old, to, action);
        if new != old {
            let trie = Some(new).filter(|trie| *trie != Root::EMPTY);
            match trie {
                Some(trie) => self.tries.insert(from, trie),
                None => self.tries.remove(&from),
            };
            self.source_root = self.sources.set(self.source_root, from, trie);
        }
    }
}

/// Lookups of plain routes, in any VRFs, that are made side by side.
#[derive(Debug, Default)]
pub(crate) struct Searches<'a> {
    v4: Lanes<'a, u32>,
    v6: Lanes<'a, Wide>,
}

impl<'a> Searches<'a> {
    /// Returns false if there is no lane left.
    #[inline(always)]
    pub fn add(&mut self, fib: &'a Fib, destination: Address, ticket: u8) -> bool {
        match destination {
            Address::V4(bits) => self.v4.add(&fib.v4, bits, ticket),
            Address::V6(bits) => self.v6.add(&fib.v6, bits.into(), ticket),
        }
    }

    /// Makes and forgets them. `answer` is told of each ticket that has a route.
    #[inline]
    pub fn run(&mut self, mut answer: impl FnMut(u8, Found)) {
        self.v4.run(&mut answer);
        self.v6.run(&mut answer);
    }
}
