//! Steering (RFC 9256, section 8): from what a route or a binding SID asks for, to what is sent.

use std::num::NonZeroU16;

use dataplane_shim::{Account, Behavior, Binding, EncapMode, KeyId, Path, Proxy, SegmentList, Via};

use super::dependencies::{Input, Reads};
use super::headend::{Active, Headend, PolicyState, VpnNexthop};
use super::packing::{Packer, Then};
use crate::model::config::{SidConfig, Steering};
use crate::model::report;

/// Reads the [`Headend`] for one policy, SID, line or group, and notes what it has read.
pub struct Planner<'a> {
    pub(super) headend: &'a Headend,
    pub(super) reads: &'a Reads,
}

/// How a VPN encapsulates where no policy says otherwise.
pub type Encapsulation = (EncapMode, Option<KeyId>);

/// The paths of a group, for the back end and for `show`.
#[derive(Default)]
pub struct Plan {
    pub paths: Vec<Path>,
    pub rows: Vec<report::Path>,
    /// Why a path is missing.
    pub problem: Option<String>,
    /// Without a path its packets are dropped, and take no shorter prefix (RFC 9256, section 8.2).
    pub drops: bool,
}

/// A path as it is written, before packing.
struct Nexthop<'a> {
    path: Path,
    service: Option<&'a VpnNexthop>,
    policy: Option<&'a str>,
}

pub fn last_entry(mode: EncapMode) -> Then {
    match mode {
        EncapMode::Insert => Then::Destination,
        _ => Then::Nothing,
    }
}

impl Plan {
    pub fn failed(why: String) -> Self {
        Self {
            problem: Some(why),
            ..Self::default()
        }
    }
}

impl Active {
    fn account(name: &str, list: &SegmentList) -> Account {
        Account {
            policy: name.into(),
            list: list.clone(),
        }
    }

    fn nexthops<'a>(
        &self,
        name: &'a str,
        service: Option<&'a VpnNexthop>,
        (mode, hmac_key): Encapsulation,
    ) -> Vec<Nexthop<'a>> {
        let nexthop = |(list, weight): &(SegmentList, NonZeroU16)| Nexthop {
            path: Path {
                via: Via::Segments {
                    segments: list.clone(),
                    mode,
                    hmac_key,
                },
                weight: *weight,
                account: Some(Self::account(name, list)),
            },
            service,
            policy: Some(name),
        };
        self.lists.iter().map(nexthop).collect()
    }

    /// A VPN's packets cannot do without an outer header.
    fn for_vpn(&self, vpn: Encapsulation) -> Encapsulation {
        let mode = Some(self.mode).filter(|mode| *mode != EncapMode::Insert);
        (mode.unwrap_or(vpn.0), self.hmac_key.or(vpn.1))
    }
}

impl Planner<'_> {
    fn state(&self, name: &str) -> Option<&PolicyState> {
        self.reads.note(Input::Policy(name.to_owned()));
        self.headend.policies.get(name)
    }

    /// Whether the policy allows no fallback.
    pub fn is_strict(&self, name: &str) -> bool {
        self.state(name).is_some_and(|state| !state.fallback)
    }

    pub fn policy(&self, name: &str) -> Result<&Active, String> {
        match self.state(name) {
            Some(state) => (state.active.as_ref()).ok_or_else(|| format!("policy {name} is down")),
            None => Err(format!(
                "policy {name} does not exist yet, or has no candidate path with segments; type it in vtysh"
            )),
        }
    }

    pub fn pack(&self, list: &SegmentList, then: Then) -> Result<SegmentList, String> {
        Packer::new(&self.headend.structures, self.reads).pack(list, then)
    }

    /// The SID's behaviour, with its segment lists as they are sent.
    pub fn behavior(&self, sid: &SidConfig) -> Result<Behavior, String> {
        let mut behavior = sid.behavior.clone();
        if let Behavior::EndB6Encaps(to)
        | Behavior::EndB6EncapsRed(to)
        | Behavior::EndB6Insert(to) = &mut behavior
        {
            if let Some(name) = &sid.policy {
                let Active {
                    lists, hmac_key, ..
                } = self.policy(name)?;
                *to = Binding {
                    accounts: Vec::from_iter(lists.iter().map(|it| Active::account(name, &it.0))),
                    lists: lists.clone(),
                    hmac_key: *hmac_key,
                };
            }
            for (list, _) in &mut to.lists {
                *list = self.pack(list, Then::Nothing)?;
            }
        }
        if let Behavior::Proxy(Proxy::Static { segments, .. }, _) = &mut behavior {
            *segments = self.pack(segments, Then::Nothing)?;
        }
        Ok(behavior)
    }

    pub fn plan_route(&self, steering: &Steering) -> Plan {
        let nexthop = |path, policy| Nexthop {
            path,
            service: None,
            policy,
        };
        match steering {
            Steering::Paths(paths) => {
                self.plan(paths.iter().map(|path| nexthop(path.clone(), None)))
            }
            Steering::Policy(name) => Plan {
                drops: self.is_strict(name),
                ..match self.policy(name) {
                    Ok(it) => {
                        self.plan(it.nexthops(name, None, (it.mode, it.hmac_key)).into_iter())
                    }
                    Err(why) => Plan::failed(why),
                }
            },
        }
    }

    /// The way to the service SIDs, each by its colour.
    pub fn plan_service(&self, services: &[VpnNexthop], vpn: Encapsulation) -> Plan {
        let (mut shares, mut problem) = (Vec::new(), None);
        for service in services {
            match self.steer(service, vpn) {
                Ok(nexthops) => shares.push(nexthops),
                Err(why) => problem = Some(why),
            }
        }
        // Only a policy without fallback fails.
        let mut policies = shares.iter().flatten().filter_map(|nexthop| nexthop.policy);
        let drops = problem.is_some() || policies.any(|name| self.is_strict(name));
        let mut plan = self.share(shares);
        plan.drops = drops;
        plan.problem = plan.problem.or(problem);
        plan
    }

    /// The way through one policy, and no other. With no service SID, its lists are the whole way.
    pub fn plan_behind(&self, name: &str, services: &[VpnNexthop], vpn: Encapsulation) -> Plan {
        let active = match self.policy(name) {
            Ok(active) => active,
            Err(why) => return Plan::failed(why),
        };
        let nexthops = |service| active.nexthops(name, service, active.for_vpn(vpn));
        match services {
            [] => self.plan(nexthops(None).into_iter()),
            _ => self.share(services.iter().map(Some).map(nexthops).collect()),
        }
    }

    /// Each of BGP's paths gets an equal share, which its policy's lists divide by their weights.
    fn share(&self, shares: Vec<Vec<Nexthop>>) -> Plan {
        let sum = |nexthops: &[Nexthop]| {
            nexthops
                .iter()
                .map(|nexthop| u64::from(nexthop.path.weight.get()))
                .sum::<u64>()
        };
        let common = shares
            .iter()
            .map(|nexthops| sum(nexthops))
            .fold(1, |common, sum| {
                let multiple = if u64::is_multiple_of(common, sum) {
                    common
                } else {
                    common * sum
                };
                multiple.min(u16::MAX.into())
            });
        self.plan(shares.into_iter().flat_map(|nexthops| {
            let sum = sum(&nexthops);
            nexthops.into_iter().map(move |mut nexthop| {
                let weight = u64::from(nexthop.path.weight.get()) * common / sum;
                nexthop.path.weight = NonZeroU16::new(weight as u16).unwrap_or(NonZeroU16::MIN);
                nexthop
            })
        }))
    }

    /// The lists that lead to one service SID: its policy's, or else the SID alone.
    fn steer<'n>(
        &'n self,
        service: &'n VpnNexthop,
        vpn: Encapsulation,
    ) -> Result<Vec<Nexthop<'n>>, String> {
        let then = Then::from(service);
        let select = |color: &_| (self.headend.colors).select(*color, service.next_hop, self.reads);
        for name in service.colors.iter().filter_map(select) {
            let active = self.policy(name)?;
            let nexthops = active.nexthops(name, Some(service), active.for_vpn(vpn));
            if self.is_strict(name) {
                return Ok(nexthops);
            }
            let nexthops: Vec<_> = (nexthops.into_iter().zip(&active.lists))
                .filter(|(_, (list, _))| self.pack(list, then).is_ok())
                .map(|(nexthop, _)| nexthop)
                .collect();
            if !nexthops.is_empty() {
                return Ok(nexthops);
            }
        }
        let (segments, (mode, hmac_key)) = (service.sid.into(), vpn);
        let path = Via::Segments {
            segments,
            mode,
            hmac_key,
        }
        .into();
        Ok(vec![Nexthop {
            path,
            service: None,
            policy: None,
        }])
    }

    fn plan<'n>(&self, nexthops: impl Iterator<Item = Nexthop<'n>>) -> Plan {
        let mut plan = Plan::default();
        for Nexthop {
            mut path,
            service,
            policy,
        } in nexthops
        {
            let mut row = report::Path::from(&path);
            row.policy = policy.map(str::to_owned);
            if let Via::Segments { segments, mode, .. } = &mut path.via {
                let then = service.map_or(last_entry(*mode), Then::from);
                if let Some((written, service)) = row.segments.as_mut().zip(service) {
                    written.push(service.sid);
                }
                match self.pack(segments, then) {
                    Ok(sent) => (row.sent, *segments) = (Some(sent.clone()), sent),
                    Err(why) => {
                        plan.problem = Some(why);
                        plan.rows.push(row);
                        continue;
                    }
                }
            }
            plan.rows.push(row);
            plan.paths.push(path);
        }
        plan
    }
}
