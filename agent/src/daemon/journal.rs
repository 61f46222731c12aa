//! Logs each change in the state of locators, SIDs, policies and lines, once.

use rustc_hash::FxHashSet;

use crate::core::resolver::Resolver;

/// The sentences about some objects, before and after a change. One that moves from one object to
/// another, as when the file is put in another order, is no news.
#[derive(Default)]
pub struct Sentences {
    pub before: FxHashSet<String>,
    pub after: Vec<String>,
}

impl Sentences {
    pub fn log(&self) {
        for sentence in self.after.iter().filter(|it| !self.before.contains(*it)) {
            tracing::info!("{sentence}");
        }
    }
}

/// The sentences about the locators and the source address that held last time.
#[derive(Default)]
pub struct Journal(Vec<String>);

impl Journal {
    pub fn note_settings(&mut self, resolver: &Resolver) {
        let locators = resolver
            .describe_locators()
            .into_iter()
            .filter_map(|locator| {
                let known = || Some(format!("locator {} is {}", locator.name, locator.prefix?));
                locator.problem.clone().or_else(known)
            });
        let source = resolver.source();
        let source =
            source.map(|(address, origin)| format!("outer source is {address}, from {origin}"));
        let sentences = Sentences {
            before: self.0.drain(..).collect(),
            after: locators.chain(source).collect(),
        };
        sentences.log();
        self.0 = sentences.after;
    }
}
