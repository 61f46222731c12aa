mod csids;
mod edge;
mod incremental;
mod lines;
mod packing;
mod policies;
mod routes;
mod sids;
mod vpns;

use std::collections::BTreeMap;

use bgp_srv6::{LineProblem, Origination, PathSetId};
use dataplane_shim::{Behavior, Edge, EncapMode, Group, GroupId, Line, Route, RouteKey};
use ipnet::IpNet;

use super::*;
use crate::model::locator::Locator;
use crate::model::paging::RouteRange;
use crate::model::report;

const PE: &str = "
    [[locator]]
    name = 'main'
    [bgp]
    asn = 65000
";

fn vpn(vrf: &str, number: u32) -> String {
    format!("[[l3vpn]]\nvrf = '{vrf}'\nrd = '1:{number}'\n")
}

fn vrf(name: &str) -> VrfName {
    name.parse().unwrap()
}

fn ip(address: &str) -> Ipv6Addr {
    address.parse().unwrap()
}

fn net(prefix: &str) -> IpNet {
    prefix.parse().unwrap()
}

fn words(all: &[impl ToString]) -> String {
    Vec::from_iter(all.iter().map(ToString::to_string)).join(" ")
}

fn locator(prefix: &str) -> Locator {
    Locator {
        name: "main".to_owned(),
        prefix: prefix.parse().unwrap(),
        block_bits: 32,
        node_bits: 16,
        function_bits: 16,
        argument_bits: 0,
        usid: false,
    }
}

impl From<Ipv6Addr> for VpnNexthop {
    fn from(sid: Ipv6Addr) -> Self {
        Self {
            sid,
            block_bits: 32,
            replace_csid: None,
            next_hop: ip("2001:db8::9").into(),
            colors: Vec::new(),
        }
    }
}

impl Resolver {
    fn describe_routes(&self, problem: impl Fn(&RouteKey) -> Option<String>) -> Vec<report::Route> {
        let all = RouteRange {
            vrf: None,
            within: None,
            after: None,
            limit: usize::MAX,
        };
        self.describe_routes_in(&all, problem)
    }
}

/// A back end that holds the resolver to the rules of the stream of changes.
#[derive(Default)]
struct Backend {
    source: Option<Ipv6Addr>,
    groups: BTreeMap<GroupId, Group>,
    routes: BTreeMap<RouteKey, Route>,
    sids: BTreeMap<Ipv6Net, Behavior>,
    lines: BTreeMap<Circuit, Line>,
    edge: Edge,
    drops: BTreeMap<GroupId, bool>,
    ports: CircuitState,
    missing_vrf: Option<VrfName>,
}

impl Backend {
    fn apply(&mut self, edit: Edit) {
        let change = match edit {
            Edit::Change(change) => change,
            Edit::SetEdge(edge) => {
                self.edge = edge;
                return;
            }
            Edit::DropWhenDown(id, drops) => {
                self.drops.insert(id, drops);
                return;
            }
            other => panic!("{other:?}"),
        };
        match change {
            Change::SetSource(source) => self.source = source,
            Change::SetGroup(id, group) => drop(self.groups.insert(id, group)),
            Change::RemoveGroup(id) => {
                assert!(self.routes.values().all(|route| route.group != id));
                self.groups.remove(&id).unwrap();
                self.drops.remove(&id);
            }
            Change::SetRoute(key, route) => {
                assert_eq!(self.groups[&route.group].vrf, key.vrf);
                self.routes.insert(key, route);
            }
            Change::RemoveRoute(key) => drop(self.routes.remove(&key).unwrap()),
            Change::SetSid(sid, what) => drop(self.sids.insert(sid, what.behavior)),
            Change::SetDomain(_) => {}
            Change::RemoveSid(sid) => drop(self.sids.remove(&sid).unwrap()),
            Change::SetLine(circuit, line) => {
                let frames = |it: &Circuit| (it.interface.clone(), it.vlans);
                let twin = |it: &Circuit| *it != circuit && frames(it) == frames(&circuit);
                assert!(!self.lines.keys().any(twin));
                self.lines.insert(circuit, line);
            }
            Change::RemoveLine(circuit) => drop(self.lines.remove(&circuit).unwrap()),
        }
    }

    fn sid_problem(&self, sid: &Ipv6Net) -> Option<String> {
        let missing = self.sids[sid]
            .vrf()
            .filter(|vrf| Some(*vrf) == self.missing_vrf.as_ref());
        missing.map(|vrf| format!("no VRF {vrf}"))
    }
}

/// A resolver, with its back end, its disk and BGP in memory.
struct Rig {
    resolver: Resolver,
    backend: Backend,
    disk: Functions,
    disk_full: bool,
    bgp: Vec<Command>,
    rows: incremental::Rows,
}

impl Rig {
    fn new(config: &str) -> Self {
        Self::with_disk(config, Functions::new())
    }

    fn with_disk(config: &str, disk: Functions) -> Self {
        let mut rig = Self::unsettled(Config::parse(config.as_bytes()).unwrap(), disk);
        rig.settle();
        rig
    }

    fn unsettled(config: Config, disk: Functions) -> Self {
        Self {
            resolver: Resolver::new(config, disk.clone()),
            backend: Backend::default(),
            disk,
            disk_full: false,
            bgp: Vec::new(),
            rows: Default::default(),
        }
    }

    /// Returns the number of changes that the back end got.
    fn settle(&mut self) -> usize {
        let changes = self.resolver.resolve(|functions| {
            if self.disk_full {
                return Poll::Ready(Err("the disk is full".to_owned()));
            }
            self.disk = functions.clone();
            Poll::Ready(Ok(()))
        });
        let count = changes.len();
        changes
            .into_iter()
            .for_each(|change| self.backend.apply(change));
        self.resolver
            .confirm_circuits(None, |_| self.backend.ports.clone());
        self.resolver
            .confirm(None, |sid| self.backend.sid_problem(sid));
        let changed = self.resolver.take_changed();
        self.bgp.extend(self.resolver.advertise(&changed));
        self.rows.follow(&self.resolver, &changed);
        if self.resolver.is_unsettled() {
            return count + self.settle();
        }
        count
    }

    fn reload(&mut self, config: &str) -> usize {
        self.resolver
            .configure(Config::parse(config.as_bytes()).unwrap());
        self.settle()
    }

    /// zebra reports the locator, and then grants what it is asked for.
    fn learn(&mut self, locator: Locator) {
        self.resolver
            .set_frr_locator(locator.name.clone(), Some(locator));
        self.settle();
        self.grant();
    }

    fn grant(&mut self) {
        for sid in Vec::from_iter(self.resolver.sid_addresses()) {
            self.resolver.set_reservation(sid, true);
        }
        self.settle();
    }

    /// The back end's SIDs, as `address behavior vrf`.
    fn sids(&self) -> Vec<String> {
        let describe = |(sid, behavior): (&Ipv6Net, &Behavior)| {
            let vrf = behavior.vrf().map_or("-", VrfName::as_str);
            format!("{} {} {vrf}", sid.addr(), behavior.name())
        };
        self.backend.sids.iter().map(describe).collect()
    }

    fn sid_problems(&self) -> Vec<String> {
        let sids = self.resolver.describe_sids();
        sids.into_iter().filter_map(|sid| sid.problem).collect()
    }

    /// The settings that BGP was last given.
    fn settings(&self) -> &Settings {
        let last = self.bgp.iter().rev().find_map(|command| match command {
            Command::Configure(settings) => settings.as_deref(),
            _ => None,
        });
        last.unwrap()
    }
}
