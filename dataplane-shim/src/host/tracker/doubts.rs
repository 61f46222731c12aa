//! Keeps the mirror from believing that an IPv6 route has gone when a dump has only skipped it.
//!
//! The kernel takes a dump of IPv6 routes up again by counting from the start of its tree. For each
//! earlier route that was deleted between two parts, it skips one that has not changed, and it does
//! not mark the dump as interrupted. So a dump then says nothing of the gap between those parts, and
//! further dumps are made until each place in the tree has been seen by one.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ipnet::{IpNet, Ipv6Net};

use super::model::mirrored_table;
use crate::host::Prefixes;
use crate::netlink::Notification;
use crate::netlink::route::{KernelRoute, RTM_DELNEXTHOP};

/// A prefix's last address, and its length: this is the order of the kernel's walk, which comes to
/// a prefix after those within it.
type Walked = (u128, Reverse<u8>);

/// A route's place in a dump of its table. Those with a source come before all within their prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Position(u128, Turn);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Entering(u8, Walked),
    Leaving(Reverse<u8>),
    End,
}

impl Position {
    const END: Self = Self(u128::MAX, Turn::End);

    fn of((to, from): Prefixes) -> Option<Self> {
        let walked = |it: Ipv6Net| (it.broadcast().to_bits(), Reverse(it.prefix_len()));
        let IpNet::V6(to) = to else {
            return None;
        };
        Some(match from {
            Some(from) => Self(
                to.network().to_bits(),
                Turn::Entering(to.prefix_len(), walked(from)),
            ),
            None => Self(walked(to).0, Turn::Leaving(walked(to).1)),
        })
    }

    /// With the table.
    fn of_message(payload: &[u8]) -> Option<(u32, Self)> {
        let route = KernelRoute::parse(payload)?;
        Some((route.table, Self::of((route.id.to, route.id.from))?))
    }
}

/// What lies between two routes of a table.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    table: u32,
    after: Position,
    before: Position,
}

impl Gap {
    fn overlap(&self, other: &Self) -> Option<Self> {
        let (after, before) = (self.after.max(other.after), self.before.min(other.before));
        (self.table == other.table && after < before).then_some(Self {
            after,
            before,
            ..*self
        })
    }
}

/// The gaps between the parts of one dump.
#[derive(Debug, Default)]
pub(super) struct Gaps {
    all: Vec<Gap>,
    part: usize,
    last_route: Vec<u8>,
}

impl Gaps {
    /// Takes each message of the dump of IPv6 routes, with the number of its part.
    pub fn note(&mut self, part: usize, payload: &[u8]) {
        if std::mem::replace(&mut self.part, part) != part
            && let Some((table, after)) = Position::of_message(&self.last_route)
        {
            let next = Position::of_message(payload).filter(|it| it.0 == table);
            let before = next.map_or(Position::END, |it| it.1);
            self.all.push(Gap {
                table,
                after,
                before,
            });
        }
        self.last_route.clear();
        self.last_route.extend(payload);
    }

    /// Keeps those in which the notifications that came meanwhile may have hidden a route.
    pub fn after_deletions(mut self, meanwhile: &[Notification]) -> Self {
        let (mut is_silent, mut first_deleted) = (false, BTreeMap::new());
        for message in meanwhile.iter().map(Notification::message) {
            match message.map(|it| (it.kind, it.payload)) {
                None | Some((RTM_DELNEXTHOP | libc::RTM_NEWLINK | libc::RTM_DELLINK, _)) => {
                    is_silent = true
                }
                Some((libc::RTM_DELROUTE, payload)) if !is_silent => {
                    if let Some((table, at)) = Position::of_message(payload) {
                        let first = first_deleted.entry(table).or_insert(at);
                        *first = at.min(*first);
                    }
                }
                Some(_) => {}
            }
        }
        self.all.retain(|gap| {
            is_silent
                || first_deleted
                    .get(&gap.table)
                    .is_some_and(|it| *it <= gap.after)
        });
        for gap in &mut self.all {
            gap.table = mirrored_table(gap.table);
        }
        // In order and apart, for `may_hide` to search.
        self.all.retain(|gap| gap.after < gap.before);
        self.all.sort_by_key(|gap| (gap.table, gap.after));
        self.all.dedup_by(|next, gap| {
            let overlaps = gap.overlap(next).is_some();
            if overlaps {
                gap.before = gap.before.max(next.before);
            }
            overlaps
        });
        self
    }

    pub fn may_hide(&self, table: u32, prefixes: Prefixes) -> bool {
        Position::of(prefixes).is_some_and(|at| {
            let earlier = self
                .all
                .partition_point(|gap| (gap.table, gap.after) < (table, at));
            let gap = earlier.checked_sub(1).and_then(|last| self.all.get(last));
            gap.is_some_and(|gap| gap.table == table && at < gap.before)
        })
    }
}

/// What no dump has shown since routes last may have come or gone without a notification.
#[derive(Debug, Default)]
pub(super) enum Doubts {
    #[default]
    Everything,
    Within(Vec<Gap>),
}

impl Doubts {
    /// Takes the gaps of a new dump, and returns whether another is needed.
    pub fn narrow(&mut self, gaps: Gaps) -> bool {
        let left = match self {
            Self::Everything => gaps.all,
            Self::Within(old) => (old.iter())
                .flat_map(|old| gaps.all.iter().filter_map(|new| new.overlap(old)))
                .collect(),
        };
        let remain = !left.is_empty();
        *self = Self::Within(left);
        remain
    }
}
