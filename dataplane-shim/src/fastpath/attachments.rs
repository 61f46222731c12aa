//! What takes a port's frames ahead of its routes: lines, and the way back from appliances.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv6Addr;
use std::num::NonZeroU16;

use packet_engine::{CircuitIn, LearnedHeaders, Meter, Onward, PortId, ProxyIn, Update};

use super::FastPath;
use super::paths::Resolved;
use crate::{
    Appliance, Behavior, Circuit, EncapMode, Host, InnerType, Line, LineCounters, Proxy, Via, Vlans,
};

type Paths = Vec<(Resolved, NonZeroU16)>;
type Service = (Proxy, Appliance);

/// A way into the core, with all that the engine's is built from.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Way {
    /// With the outer source, if that is its own.
    Tunnels(Paths, Option<Ipv6Addr>),
    Learned(Service),
    Unmask {
        nat: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct PortPlan {
    /// With the tags that are carried.
    circuits: BTreeMap<Vlans, (Circuit, Way, Vlans)>,
    /// For IPv4 and IPv6.
    proxies: [Option<Way>; 2],
}

impl PortPlan {
    fn paths(&self) -> impl Iterator<Item = &Paths> {
        let circuits = self.circuits.values().map(|(_, way, _)| way);
        circuits
            .chain(self.proxies.iter().flatten())
            .filter_map(|way| match way {
                Way::Tunnels(paths, _) => Some(paths),
                Way::Learned(_) | Way::Unmask { .. } => None,
            })
    }
}

#[derive(Clone)]
pub(super) struct CircuitMeters {
    encapsulated: Meter,
    pub delivered: Meter,
}

#[derive(Default)]
pub(super) struct Attachments {
    /// Something has changed that they depend on.
    pub due: bool,
    /// What the engine has been told.
    ports: BTreeMap<PortId, PortPlan>,
    /// The proxies that are installed, with the number of SIDs that are each.
    services: HashMap<Service, (LearnedHeaders, usize)>,
    meters: BTreeMap<Circuit, CircuitMeters>,
}

impl Attachments {
    pub fn meters(&mut self, circuit: &Circuit, workers: usize) -> &CircuitMeters {
        let entry = self.meters.entry(circuit.clone());
        entry.or_insert_with(|| CircuitMeters {
            encapsulated: Meter::new(workers),
            delivered: Meter::new(workers),
        })
    }

    pub fn traffic(&self) -> BTreeMap<Circuit, LineCounters> {
        let counters = |meters: &CircuitMeters| LineCounters {
            encapsulated: meters.encapsulated.total().into(),
            delivered: meters.delivered.total().into(),
        };
        self.meters
            .iter()
            .map(|(circuit, it)| (circuit.clone(), counters(it)))
            .collect()
    }

    /// Whether an appliance sends back IPv4 by this port, and whether IPv6.
    pub fn proxied(&self, port: PortId) -> [bool; 2] {
        let plan = self.ports.get(&port);
        plan.map_or([false; 2], |it| it.proxies.each_ref().map(Option::is_some))
    }

    /// Opens the way back from an appliance, until as many calls of [`Self::dismiss`].
    pub fn serve(&mut self, proxy: &Proxy, appliance: &Appliance) -> LearnedHeaders {
        self.due = true;
        let (learned, users) = self
            .services
            .entry((proxy.clone(), appliance.clone()))
            .or_default();
        *users += 1;
        learned.clone()
    }

    pub fn dismiss(&mut self, proxy: &Proxy, appliance: &Appliance) {
        self.due = true;
        let service = (proxy.clone(), appliance.clone());
        match self.services.get_mut(&service) {
            Some((_, users @ 2..)) => *users -= 1,
            _ => drop(self.services.remove(&service)),
        }
    }
}

impl FastPath {
    fn line_paths(&self, line: &Line) -> Result<Paths, String> {
        let paths = line.paths.iter().map(|path| {
            let Via::Segments {
                segments,
                mode,
                hmac_key,
            } = &path.via
            else {
                return Err("a line needs segments".to_owned());
            };
            let mode = match mode {
                EncapMode::EncapL2 => EncapMode::Encap,
                EncapMode::EncapL2Reduced => EncapMode::EncapReduced,
                _ => return Err(format!("a line cannot have the mode {mode}")),
            };
            let resolved = self.segments(segments, mode, *hmac_key)?;
            Ok((resolved.counted(path.account.as_ref()), path.weight))
        });
        paths.collect()
    }

    pub(super) fn check_line(&self, host: &Host, circuit: &Circuit) -> Result<(), String> {
        let line = self.wanted.lines.get(circuit).ok_or("it is not defined")?;
        let interface = &self.interfaces[self.listed(host, &circuit.interface)?];
        interface
            .fault()
            .map_or_else(|| self.line_paths(line).map(drop), Err)
    }

    /// End.AS's tunnel; nothing for the others.
    pub(super) fn proxy_paths(&self, proxy: &Proxy) -> Result<Paths, String> {
        let Proxy::Static { segments, .. } = proxy else {
            return Ok(Vec::new());
        };
        Ok(vec![(
            self.segments(segments, EncapMode::Encap, None)?,
            NonZeroU16::MIN,
        )])
    }

    /// A circuit that leads nowhere is still kept from the kernel and from the routes.
    fn plan_attachments(&self, host: &Host) -> BTreeMap<PortId, PortPlan> {
        let mut plans = BTreeMap::<_, PortPlan>::new();
        for (circuit, line) in &self.wanted.lines {
            if let Ok(port) = self.port_named(host, &circuit.interface) {
                let way = Way::Tunnels(self.line_paths(line).unwrap_or_default(), None);
                let circuits = &mut plans.entry(port).or_default().circuits;
                let carried = match circuit.vlans.is_vlan_based() {
                    true => circuit.vlans,
                    false => line.carried,
                };
                circuits.insert(circuit.vlans.ids(), (circuit.clone(), way, carried));
            }
        }
        for service @ (proxy, appliance) in self.attachments.services.keys() {
            let Ok(port) = self.port_named(host, &appliance.back) else {
                continue;
            };
            let way = match *proxy {
                Proxy::Static { source, .. } => {
                    Way::Tunnels(self.proxy_paths(proxy).unwrap_or_default(), source)
                }
                Proxy::Dynamic => Way::Learned(service.clone()),
                Proxy::Masquerading { nat } => Way::Unmask { nat },
            };
            let plan = plans.entry(port).or_default();
            match appliance.inner {
                InnerType::Ipv4 => plan.proxies[0] = Some(way),
                InnerType::Ipv6 => plan.proxies[1] = Some(way),
                InnerType::Ethernet => {
                    let circuit = (appliance.back.clone().into(), way, Vlans::NONE);
                    plan.circuits.insert(Vlans::NONE, circuit);
                }
            }
        }
        // The port towards an Ethernet appliance is part of the wire too, and none of the kernel's.
        let bridges = self
            .attachments
            .services
            .keys()
            .map(|(_, appliance)| appliance);
        for appliance in bridges.filter(|it| it.inner == InnerType::Ethernet) {
            if let Ok(port) = self.port_named(host, &appliance.out) {
                let nowhere = Way::Tunnels(Vec::new(), None);
                let circuit = (appliance.out.clone().into(), nowhere, Vlans::NONE);
                plans
                    .entry(port)
                    .or_default()
                    .circuits
                    .entry(Vlans::NONE)
                    .or_insert(circuit);
            }
        }
        plans
    }

    fn acquire_way(&mut self, way: &Way) -> ProxyIn {
        match way {
            Way::Tunnels(paths, source) => {
                ProxyIn::Encapsulate(Onward::Tunnels(self.acquire_hops(paths), *source))
            }
            Way::Learned(service) => {
                let learned = self
                    .attachments
                    .services
                    .get(service)
                    .map(|it| it.0.clone());
                ProxyIn::Encapsulate(Onward::Learned(learned.unwrap_or_default()))
            }
            Way::Unmask { nat } => ProxyIn::Unmask { nat: *nat },
        }
    }

    fn acquire_attachments(&mut self, plan: &PortPlan) -> packet_engine::Attachments {
        let circuits = plan
            .circuits
            .iter()
            .filter_map(|(vlans, (circuit, way, carried))| {
                let ProxyIn::Encapsulate(onward) = self.acquire_way(way) else {
                    return None;
                };
                let meters = self.attachments.meters(circuit, self.pool.len());
                let circuit = CircuitIn {
                    onward,
                    carried: *carried,
                    encapsulated: meters.encapsulated.clone(),
                };
                Some((*vlans, circuit))
            });
        packet_engine::Attachments {
            circuits: circuits.collect(),
            proxies: (plan.proxies.each_ref()).map(|way| Some(self.acquire_way(way.as_ref()?))),
        }
    }

    pub(super) fn reconcile_attachments(&mut self, host: &Host) {
        let plans = self.plan_attachments(host);
        let old = std::mem::take(&mut self.attachments.ports);
        for index in 0..self.interfaces.len() {
            let port = PortId(index as u32);
            let (old, new) = (old.get(&port), plans.get(&port));
            if old == new {
                continue;
            }
            let attachments = new.map(|plan| Box::new(self.acquire_attachments(plan)));
            self.tables.append(Update::Attachments(port, attachments));
            for paths in old.into_iter().flat_map(PortPlan::paths) {
                self.release_hops(paths);
            }
            let circuits = new
                .into_iter()
                .flat_map(|plan| plan.circuits.keys().copied());
            self.interfaces[index].circuits = circuits.collect();
        }
        self.attachments.ports = plans;

        // A circuit's counters last for as long as a line or a SID names it.
        let mut kept = BTreeMap::new();
        let mut keep =
            |circuit: &Circuit| kept.extend(self.attachments.meters.remove_entry(circuit));
        self.wanted.lines.keys().for_each(&mut keep);
        for sid in self.wanted.sids.values() {
            match &sid.behavior {
                Behavior::EndDx2(circuit) => keep(circuit),
                Behavior::EndDx2v(circuits) => circuits.values().for_each(&mut keep),
                _ => {}
            }
        }
        self.attachments.meters = kept;
    }
}
