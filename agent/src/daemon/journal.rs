//! Logs each change in the state of locators, SIDs, policies and lines, once.

use std::collections::BTreeSet;

use crate::core::resolver::Resolver;
use crate::model::report::Traffic;

/// The sentences that held last time.
#[derive(Default)]
pub struct Journal(BTreeSet<String>);

impl Journal {
    pub fn note(&mut self, resolver: &Resolver) {
        let locators = resolver
            .describe_locators()
            .into_iter()
            .filter_map(|locator| {
                let known = || Some(format!("locator {} is {}", locator.name, locator.prefix?));
                locator.problem.clone().or_else(known)
            });
        let sids = resolver.describe_sids(|_| Traffic::default()).into_iter();
        let sids = sids.map(|sid| sid.sentence());
        let policies = resolver.describe_policies().into_iter();
        let policies = policies.map(|policy| policy.sentence());
        let lines = resolver.describe_lines(|_| Default::default(), |_| None);
        let lines = lines.into_iter().map(|line| line.sentence());
        let source = resolver.source();
        let source =
            source.map(|(address, origin)| format!("outer source is {address}, from {origin}"));

        let before = std::mem::take(&mut self.0);
        for sentence in locators
            .chain(source)
            .chain(sids)
            .chain(policies)
            .chain(lines)
        {
            if !before.contains(&sentence) {
                tracing::info!("{sentence}");
            }
            self.0.insert(sentence);
        }
    }
}
