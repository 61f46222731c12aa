//! The compiler with a made-up host, and tables that only remember what they were told.

mod examples;
mod properties;
mod tables;

use std::collections::BTreeMap;
use std::str::FromStr;

use packet_engine::PortId;

use self::tables::Tables;
use super::{Compiler, HostLinkId, PortLink};
use crate::host::{HostState, Link};
use crate::installer::Target;
use crate::{
    Change, Edit, EncapMode, Group, GroupId, HostEvent, InterfaceName, Path, Preference, Route,
    RouteKey, Via, VrfName,
};

const HOST_LINK: u32 = 99;
const SOURCE: &str = "fc00:0:1::1";

fn parse<T: FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

fn key(vrf: &str, to: &str) -> RouteKey {
    RouteKey::new(parse(vrf), parse(to))
}

fn tunnel(sid: &str) -> Path {
    Path::from(Via::Segments {
        segments: parse::<std::net::Ipv6Addr>(sid).into(),
        mode: EncapMode::Encap,
        hmac_key: None,
    })
}

fn gateway(address: &str) -> Path {
    Path::from(Via::Gateway {
        address: parse(address),
        interface: None,
    })
}

fn group(id: u64, vrf: &str, paths: Vec<Path>) -> Change {
    let vrf = parse(vrf);
    Change::SetGroup(GroupId(id), Group { vrf, paths })
}

fn route(key: RouteKey, group: u64, preference: Preference) -> Change {
    let group = GroupId(group);
    Change::SetRoute(key, Route { group, preference })
}

fn link(name: &str, ifindex: u32) -> Link {
    Link::ethernet(name, ifindex, [2, 0, 0, 0, 0, ifindex as u8])
}

/// Does for the compiler what the fast path does.
struct Driver {
    fib: Compiler,
    tables: Tables,
    /// By `PortId`, with whether each is listed.
    interfaces: Vec<(InterfaceName, bool)>,
    attached: BTreeMap<PortId, PortLink>,
}

impl Driver {
    fn new(host: &HostState, interfaces: Vec<(InterfaceName, bool)>) -> Self {
        let mut driver = Self {
            fib: Compiler::default(),
            tables: Tables::default(),
            interfaces,
            attached: BTreeMap::new(),
        };
        let vrfs = host.places().map(|(vrf, _)| HostEvent::Vrf(vrf.clone()));
        let routes = host.places().flat_map(|(vrf, _)| {
            let prefixes = host.routes(vrf).map(|(prefix, _)| prefix);
            prefixes.map(|prefix| HostEvent::Route {
                vrf: vrf.clone(),
                prefix,
            })
        });
        driver.observe(host, &Vec::from_iter(vrfs.chain(routes)));
        driver
    }

    /// Each of these returns how many updates it has caused.
    fn observe(&mut self, host: &HostState, events: &[HostEvent]) -> usize {
        let links = Vec::from_iter(self.interfaces.iter().map(|(name, is_listed)| {
            let found = host.link(name, &VrfName::default()).ok();
            found.filter(|_| *is_listed).map(|(vrf, link)| PortLink {
                vrf: vrf.clone(),
                namespace: host.place(vrf).unwrap().namespace,
                ifindex: link.ifindex,
            })
        }));
        let fits = |port: &PortId, old: &PortLink| links[port.0 as usize].as_ref() == Some(old);
        for (port, _) in self.attached.extract_if(.., |port, old| !fits(port, old)) {
            self.fib.set_port_link(host, port, None);
        }
        for event in events {
            if let HostEvent::Vrf(vrf) = event {
                self.fib.follow_vrf(host, vrf);
                let link = HostLinkId {
                    ifindex: HOST_LINK,
                    name: "srv6d0".to_owned(),
                    target: Target::Nexthops([].into()),
                };
                self.fib.set_host_link(host, vrf, Some(link));
            }
        }
        for ((port, link), (name, is_listed)) in (0..).map(PortId).zip(links).zip(&self.interfaces)
        {
            self.fib.list_port(port, name, *is_listed);
            if link.is_some() && !self.attached.contains_key(&port) {
                self.attached.extend(link.clone().map(|link| (port, link)));
                self.fib.set_port_link(host, port, link);
            }
        }
        self.fib.observe(host, events);
        self.commit(host)
    }

    fn edit<E: Into<Edit>>(&mut self, host: &HostState, all: impl IntoIterator<Item = E>) -> usize {
        self.fib.edit(host, all.into_iter().map(Into::into));
        self.commit(host)
    }

    fn work_off(&mut self, host: &HostState) {
        while self.fib.has_backlog() {
            self.fib.work_off(host);
            self.commit(host);
        }
    }

    fn commit(&mut self, host: &HostState) -> usize {
        self.fib.settle(host);
        self.fib.copy_short_backlog(host);
        let output = std::mem::take(&mut self.fib.output);
        let count = output.updates.len();
        self.tables.take(output, host);
        count
    }
}
