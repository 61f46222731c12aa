//! The rows of `show` for the objects that may be many, kept up as each one changes.
//!
//! A copy costs nothing. So other threads do the work of listing them, and a watcher finds what has
//! changed by comparing two copies.

use std::collections::BTreeSet;

use dataplane_shim::VrfName;
use ipnet::Ipv6Net;

use super::journal::Sentences;
use crate::core::resolver::{Changed, PolicyId, Resolver, SidKey};
use crate::model::collections::update;
use crate::model::config::SharedMap;
use crate::model::report;

/// They have no counters.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Rows {
    pub sids: SharedMap<SidKey, SidRow>,
    pub policies: SharedMap<PolicyId, report::Policy>,
    pub vpns: SharedMap<VrfName, report::Vpn>,
    pub lines: SharedMap<String, report::Line>,
}

#[derive(PartialEq, Eq)]
pub struct SidRow {
    pub row: report::Sid,
    /// The prefixes whose counters are the SID's.
    pub entries: Vec<Ipv6Net>,
}

impl Rows {
    /// A line keeps its warning, which is for [`Self::set_warning`] to change.
    pub fn follow(&mut self, resolver: &Resolver, changed: &Changed) -> Sentences {
        let mut said = Sentences::default();
        let sid = |key: &SidKey, _: Option<&SidRow>| {
            let (row, entries) = (resolver.describe_sid(key)?, resolver.entries_of(key).into());
            Some(SidRow { row, entries })
        };
        follow(
            &mut self.sids,
            &changed.sids,
            sid,
            |it| it.row.sentence(),
            &mut said,
        );
        let policy = |id: &PolicyId, _: Option<&_>| resolver.describe_policy(id);
        follow(
            &mut self.policies,
            &changed.policies,
            policy,
            report::Policy::sentence,
            &mut said,
        );
        let line = |name: &String, old: Option<&report::Line>| {
            Some(report::Line {
                warning: old.and_then(|old| old.warning.clone()),
                ..resolver.describe_line(name)?
            })
        };
        follow(
            &mut self.lines,
            &changed.lines,
            line,
            report::Line::sentence,
            &mut said,
        );
        for vrf in &changed.vpns {
            update(&mut self.vpns, vrf, resolver.describe_vpn(vrf));
        }
        said
    }

    pub fn set_warning(&mut self, name: &str, warning: Option<String>) {
        if let Some(row) = self.lines.get(name).filter(|row| row.warning != warning) {
            let row = report::Line {
                warning,
                ..row.clone()
            };
            self.lines.insert(name.to_owned(), row);
        }
    }
}

fn follow<K: Ord + Clone, V: Eq>(
    table: &mut SharedMap<K, V>,
    keys: &BTreeSet<K>,
    describe: impl Fn(&K, Option<&V>) -> Option<V>,
    sentence: impl Fn(&V) -> String,
    said: &mut Sentences,
) {
    for key in keys {
        let old = table.get(key);
        let new = describe(key, old);
        if old != new.as_ref() {
            said.before.extend(old.map(&sentence));
            said.after.extend(new.as_ref().map(&sentence));
            update(table, key, new);
        }
    }
}
