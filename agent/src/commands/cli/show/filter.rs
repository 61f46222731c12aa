//! The filters of `srv6d show`. They look at a row's JSON, so one serves every topic.

use clap::ValueEnum;
use clap::error::ErrorKind;
use dataplane_shim::VrfName;
use serde_json::Value;

use super::Topic;
use crate::servers::api::Prefix;

#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct Filter {
    /// Only this VRF [sids, routes, vpn]
    #[arg(long)]
    pub vrf: Option<VrfName>,
    /// Only what lies in this prefix [locators, sids, routes, policies by endpoint, neighbors]
    #[arg(long)]
    pub prefix: Option<Prefix>,
    /// Only what has this name [locators, policies, vpn, drops, objects]
    #[arg(long)]
    name: Option<String>,
    /// Only this behavior, such as End.DT4 [sids]
    #[arg(long)]
    behavior: Option<String>,
    /// Only this origin, or for a SID this owner [locators, sids, routes, policies, vpn, objects]
    #[arg(long, value_parser = ["config", "api", "vtysh", "frr", "bgp", "kernel", "l3vpn", "l2vpn", "policy"])]
    origin: Option<String>,
    /// Only what is down, is not installed or has a warning [all but status and drops]
    #[arg(long)]
    problems: bool,
}

impl Filter {
    /// Each flag that is given, with the topics that it is for.
    fn given(&self) -> impl Iterator<Item = (&'static str, &'static [Topic])> {
        use Topic::{Drops, Locators, Neighbors, Objects, Policies, Routes, Sids, Vpn};
        #[rustfmt::skip]
        let flags: [(_, _, &[_]); 6] = [
            (self.vrf.is_some(), "vrf", &[Sids, Routes, Vpn]),
            (self.prefix.is_some(), "prefix", &[Locators, Sids, Routes, Policies, Neighbors]),
            (self.name.is_some(), "name", &[Locators, Policies, Vpn, Drops, Objects]),
            (self.behavior.is_some(), "behavior", &[Sids]),
            (self.origin.is_some(), "origin", &[Locators, Sids, Routes, Policies, Vpn, Objects]),
            (self.problems, "problems", &[Locators, Sids, Routes, Policies, Neighbors, Vpn, Objects]),
        ];
        (flags.into_iter())
            .filter_map(|(is_given, flag, topics)| is_given.then_some((flag, topics)))
    }

    pub fn is_set(&self) -> bool {
        self.given().next().is_some()
    }

    pub fn check(&self, topic: Topic) -> Result<(), clap::Error> {
        let Some((flag, topics)) = self.given().find(|(_, topics)| !topics.contains(&topic)) else {
            return Ok(());
        };
        let names = topics.iter().filter_map(Topic::to_possible_value);
        let names = Vec::from_iter(names.map(|it| it.get_name().to_owned())).join(", ");
        let why = format!("--{flag} filters only {names}\n");
        Err(clap::Error::raw(ErrorKind::ArgumentConflict, why))
    }

    pub fn admits(&self, row: &Value) -> bool {
        let text = |keys: &[&str]| keys.iter().find_map(|key| row[key].as_str());
        let is = |wanted: Option<&str>, keys| wanted.is_none_or(|it| text(keys) == Some(it));
        let place = text(&["sid", "to", "prefix", "endpoint", "address"]);
        let place = place.and_then(|text| text.parse::<Prefix>().ok());
        // As the file reads it.
        let is_behavior = |wanted: &String| {
            let wanted = wanted.replace(['_', '-'], ".");
            text(&["behavior"]).is_some_and(|it| it.eq_ignore_ascii_case(&wanted))
        };
        let has_problem = text(&["problem", "warning"]).is_some()
            || row["up"] == false
            || text(&["state"]).is_some_and(|state| state != "established");
        is(self.vrf.as_ref().map(VrfName::as_str), &["vrf"])
            && is(self.name.as_deref(), &["name", "reason", "vrf"])
            && is(self.origin.as_deref(), &["origin", "owner"])
            && (self.prefix).is_none_or(|outer| place.is_some_and(|it| outer.0.contains(&it.0)))
            && self.behavior.as_ref().is_none_or(is_behavior)
            && (!self.problems || has_problem)
    }
}
