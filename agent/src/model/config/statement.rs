//! The kinds of object that any source can state, as the validator takes them.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use dataplane_shim::{RouteKey, VrfName};
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use super::error::{MAX_LISTED, nearest};
use super::resource::Usage;
use super::security::Security;
use super::{L2vpn, L3vpn, LocatorConfig, Policy, Rank, SidConfig, Startup, Steering};
use super::{l2vpn, l3vpn, routes, sids};
use crate::model::report::Origin;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Sid,
    Route,
    Policy,
    L3vpn,
    L2vpn,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::Sid,
        Self::Route,
        Self::Policy,
        Self::L3vpn,
        Self::L2vpn,
    ];

    pub fn section(self) -> &'static str {
        match self {
            Self::Sid => "sid",
            Self::Route => "route",
            Self::Policy => "policy",
            Self::L3vpn => "l3vpn",
            Self::L2vpn => "l2vpn",
        }
    }

    pub fn of_section(section: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.section() == section)
    }

    /// What an object depends on comes before it.
    fn precedence(self) -> u8 {
        match self {
            Self::Policy => 0,
            Self::Sid => 1,
            Self::Route => 2,
            Self::L2vpn => 3,
            Self::L3vpn => 4,
        }
    }
}

/// Of two objects that clash, the one with the greater id is at fault, unless it is the file's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectId {
    pub kind: Kind,
    pub rank: Rank,
}

impl ObjectId {
    pub const FIRST: Self = Self {
        kind: Kind::Policy,
        rank: Rank::File(0),
    };

    /// The order in which objects and their mistakes are listed.
    pub fn listing_order(&self) -> (Origin, Kind, &Rank) {
        (self.rank.origin(), self.kind, &self.rank)
    }
}

impl Ord for ObjectId {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (self.kind.precedence(), &self.rank).cmp(&(other.kind.precedence(), &other.rank))
    }
}

impl PartialOrd for ObjectId {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let section = self.kind.section();
        match &self.rank {
            Rank::File(_) => write!(f, "the file's {section}"),
            Rank::Named(Origin::Api, name) => write!(f, "the API's {section} {name}"),
            Rank::Named(origin, name) => write!(f, "{origin}'s {section} {name}"),
        }
    }
}

/// An object that has been checked by itself and against the [`Settings`], but not against others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Statement {
    Policy(Arc<Policy>),
    /// With the prefix that it matches, as far as the file alone tells.
    Sid(Arc<SidConfig>, Option<Ipv6Net>),
    Route(RouteKey, Arc<Steering>),
    L2vpn(String, Arc<L2vpn>),
    L3vpn(VrfName, Arc<L3vpn>),
}

impl Statement {
    /// All that could make it clash with another object, or depend on one.
    pub(super) fn usages(&self) -> Vec<Usage> {
        match self {
            Self::Policy(policy) => policy.usages(),
            Self::Sid(sid, prefix) => sids::usages(sid, *prefix),
            Self::Route(key, steering) => routes::usages(key, steering),
            Self::L2vpn(name, line) => l2vpn::usages(name, line),
            Self::L3vpn(vrf, vpn) => l3vpn::usages(vrf, vpn),
        }
    }

    pub(super) fn vrf(&self) -> Option<&VrfName> {
        match self {
            Self::Policy(_) => None,
            Self::Sid(sid, _) => sid.behavior.vrf(),
            Self::Route(key, _) => Some(&key.vrf),
            Self::L2vpn(_, line) => line.circuit.interface.vrf(),
            Self::L3vpn(vrf, _) => Some(vrf),
        }
    }
}

/// What only the file can state, and objects refer to.
pub(super) struct Settings<'a> {
    pub startup: &'a Startup,
    pub locators: &'a [LocatorConfig],
    pub security: &'a Security,
    pub has_bgp: bool,
    pub suggestions: &'a Suggestions,
}

/// A suggestion for a wrong name takes a look at every name. So one of these makes only as many as
/// there are mistakes listed.
#[derive(Default)]
pub struct Suggestions(Cell<usize>);

impl Suggestions {
    pub(super) fn nearest<'a, I: IntoIterator<Item = &'a str>>(
        &self,
        word: &str,
        names: impl FnOnce() -> I,
    ) -> Option<&'a str> {
        let made = self.0.replace(self.0.get() + 1);
        (made < MAX_LISTED).then(|| nearest(word, names()))?
    }
}
