//! The one place where objects are checked against each other, and come to be in a [`Config`].
//!
//! The file, the API and vtysh each hand it [`Statement`]s. A change costs in proportion to the
//! objects that it names and to the mistakes that it makes, whatever else is configured.

use std::collections::BTreeSet;
use std::fmt;

use super::error::{Mistake, Position};
use super::field::Fields;
use super::index::{Index, Violation};
use super::reader::Table;
use super::resource::{Resource, Usage};
use super::statement::{Kind, ObjectId, Settings, Statement, Suggestions};
use super::{Config, SharedMap, l2vpn, l3vpn, policies, reader, routes, sids};
use crate::support::logging::escape;

/// A valid configuration, with what it takes to check a change to it. A clone is cheap.
#[derive(Clone)]
pub struct Validator {
    config: Config,
    index: Index,
    /// The objects that can be removed, which the file's cannot.
    stated: SharedMap<ObjectId, Statement>,
}

/// A mistake, with the object in which it shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub object: ObjectId,
    pub mistake: Mistake,
    /// The fault lasts until an object that has to do with this comes or goes. Without one, it
    /// lasts until the file changes.
    pub resource: Option<Resource>,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = &self.mistake.message;
        match self.mistake.position {
            Some((line, _)) => write!(f, "line {line} of the file: {message}"),
            None => write!(f, "{}: {message}", self.object),
        }
    }
}

/// What has come of checking one object by itself.
#[derive(Default)]
pub struct Reading {
    /// It may be there despite mistakes, so that its clashes can be told with them.
    statement: Option<Statement>,
    usages: Vec<Usage>,
    mistakes: Vec<Mistake>,
}

impl From<Statement> for Reading {
    fn from(statement: Statement) -> Self {
        Self {
            usages: statement.usages(),
            statement: Some(statement),
            mistakes: Vec::new(),
        }
    }
}

impl From<Mistake> for Reading {
    fn from(mistake: Mistake) -> Self {
        let mistakes = vec![mistake];
        Self {
            mistakes,
            ..Self::default()
        }
    }
}

impl Reading {
    /// `routes` has the earlier tables, of which several may make one route.
    pub(super) fn of_table(
        kind: Kind,
        table: &Table,
        settings: &Settings,
        routes: &mut routes::Routes,
    ) -> Self {
        let statement = match kind {
            Kind::Policy => Some(policies::read(table, settings)),
            Kind::Sid => sids::read(table, settings),
            Kind::Route => routes.read(table, settings),
            Kind::L2vpn => l2vpn::read(table, settings),
            Kind::L3vpn => l3vpn::read(table, settings),
        };
        statement.map(Self::from).unwrap_or_else(|| {
            let policy = table.peek::<String>("policy");
            Self {
                usages: Vec::from_iter(policy.as_deref().map(Usage::of_policy)),
                ..Self::default()
            }
        })
    }
}

impl Validator {
    /// `settings` has no objects.
    pub(super) fn new(settings: Config) -> Self {
        Self {
            config: settings,
            index: Index::default(),
            stated: SharedMap::default(),
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Has the configuration share with `old` all that the two have in common.
    pub fn share_with(&mut self, old: &Self) {
        self.config.share_with(&old.config);
    }

    /// Checks an object that is not the file's by itself, and against the file's settings.
    pub fn read(&self, id: &ObjectId, fields: &Fields, suggestions: &Suggestions) -> Reading {
        let settings = self.config.settings(suggestions);
        let (mut routes, mut whole) = (routes::Routes::default(), Reading::default());
        let mut read = |part, fields: &Fields| {
            let (reading, mistakes) = reader::read_object(id, part, fields, |table| {
                Reading::of_table(id.kind, table, &settings, &mut routes)
            });
            whole.statement = reading.statement;
            whole.usages.extend(reading.usages);
            whole.mistakes.extend(mistakes);
        };
        if id.kind == Kind::Route {
            (routes::tables(fields).iter().enumerate()).for_each(|(part, it)| read(part, it));
            whole.statement = routes.into_statements().next();
        } else {
            read(0, fields);
        }
        whole
    }

    pub fn revise(&self) -> Revision {
        Revision {
            validator: self.clone(),
            added: Vec::new(),
            touched: BTreeSet::new(),
            faults: Vec::new(),
        }
    }

    /// Adds one object and returns its resources, or changes nothing and returns its first fault.
    pub fn admit(
        &mut self,
        id: &ObjectId,
        reading: Reading,
        suggestions: &Suggestions,
    ) -> Result<Vec<Resource>, Box<Fault>> {
        if let Some(mistake) = reading.mistakes.into_iter().next() {
            return Err(Box::new(Fault::own(id, mistake)));
        }
        let usages = reading.usages;
        usages.iter().for_each(|it| self.index.insert(id, it, None));
        let firsts = usages.iter().filter_map(|Usage { resource, .. }| {
            Some((resource, self.violations(resource).next()?))
        });
        let first = firsts.min_by_key(|(_, violation)| violation.culprit().id != id);
        if let Some((resource, violation)) = first {
            let fault = self.fault(resource, &violation, suggestions);
            usages.iter().for_each(|it| self.index.remove(id, it));
            return Err(Box::new(fault));
        }
        if let Some(statement) = reading.statement {
            self.keep(id.clone(), statement);
        }
        Ok(usages.into_iter().map(|it| it.resource).collect())
    }

    fn violations<'a>(&'a self, resource: &'a Resource) -> impl Iterator<Item = Violation<'a>> {
        // A policy of any name can yet be typed in vtysh.
        self.index.violations(resource, self.config.startup.vtysh)
    }

    fn fault(&self, resource: &Resource, it: &Violation, suggestions: &Suggestions) -> Fault {
        let (position, message) = (
            it.culprit().position(),
            escape(&self.index.explain(resource, it, suggestions)),
        );
        Fault {
            object: it.culprit().id.clone(),
            mistake: Mistake { position, message },
            resource: Some(resource.clone()),
        }
    }

    fn keep(&mut self, id: ObjectId, statement: Statement) {
        self.config.insert(&id.rank, &statement);
        if !id.rank.is_in_file() {
            self.stated.insert(id, statement);
        }
    }
}

impl Fault {
    fn own(id: &ObjectId, mistake: Mistake) -> Self {
        Self {
            object: id.clone(),
            mistake,
            resource: None,
        }
    }
}

/// Objects that come and go together, and are checked once all of them have.
pub struct Revision {
    validator: Validator,
    /// They enter the configuration only at the end, since it cannot hold two that clash.
    added: Vec<(ObjectId, Statement)>,
    touched: BTreeSet<Resource>,
    faults: Vec<Fault>,
}

impl Revision {
    /// Each object may be removed once, and after that added once.
    pub fn remove(&mut self, id: &ObjectId) {
        let Some(statement) = self.validator.stated.remove(id) else {
            return;
        };
        self.validator.config.remove(&id.rank, &statement);
        for usage in statement.usages() {
            self.validator.index.remove(id, &usage);
            self.touched.insert(usage.resource);
        }
    }

    pub fn add(&mut self, id: ObjectId, reading: Reading) {
        self.add_at(id, reading, |_| None);
    }

    /// Adds one of the file's tables. A route has yet to get its other paths, and is left out.
    pub(super) fn add_table(&mut self, kind: Kind, table: &Table, mut reading: Reading) {
        reading.statement.take_if(|_| kind == Kind::Route);
        let rank = table.rank();
        self.add_at(ObjectId { kind, rank }, reading, |usage| {
            let (key, other) = usage.keys;
            table.position_of(other.filter(|_| !table.has(key)).unwrap_or(key))
        });
    }

    /// Adds the routes of the tables that have been added.
    pub(super) fn add_routes(&mut self, routes: routes::Routes) {
        for route in routes.into_statements() {
            (self.validator.config).insert(&ObjectId::FIRST.rank, &route);
        }
    }

    fn add_at(
        &mut self,
        id: ObjectId,
        reading: Reading,
        locate: impl Fn(&Usage) -> Option<Position>,
    ) {
        for usage in reading.usages {
            self.validator.index.insert(&id, &usage, locate(&usage));
            self.touched.insert(usage.resource);
        }
        let faults = reading.mistakes.into_iter().map(|it| Fault::own(&id, it));
        self.faults.extend(faults);
        self.added.extend(reading.statement.map(|it| (id, it)));
    }

    /// The result, and the resources of all that has come or gone. Or else every fault: first those
    /// that show in the file, by position, and then the others by object.
    pub fn finish(self) -> Result<(Validator, BTreeSet<Resource>), Vec<Fault>> {
        let (mut validator, mut faults) = (self.validator, self.faults);
        let violations = (self.touched.iter())
            .flat_map(|resource| validator.violations(resource).map(move |it| (resource, it)));
        let mut violations = Vec::from_iter(violations);
        if violations.is_empty() && faults.is_empty() {
            drop(violations);
            (self.added.into_iter()).for_each(|(id, it)| validator.keep(id, it));
            return Ok((validator, self.touched));
        }
        // In order already, so that the suggestions go to the faults that are listed.
        violations.sort_by_key(|(_, it)| order(it.culprit().id, it.culprit().position()));
        let suggestions = Suggestions::default();
        let fault =
            |(resource, it): &(&Resource, Violation)| validator.fault(resource, it, &suggestions);
        faults.extend(violations.iter().map(fault));
        faults.sort_by(|a, b| {
            order(&a.object, a.mistake.position).cmp(&order(&b.object, b.mistake.position))
        });
        Err(faults)
    }
}

fn order(id: &ObjectId, position: Option<Position>) -> impl Ord {
    (position.is_none(), position, id.listing_order())
}
