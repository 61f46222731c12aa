//! The export side: the VRFs with the prefixes that we originate.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use crate::codec::ServiceTlv;
use crate::prefix_map::PrefixMap;
use crate::sid::SidInformation;
use crate::vpn::VrfPrefix;
use crate::{ConfigError, Origination, RouteDistinguisher, RouteTarget, ServiceSid, VrfConfig};

/// What we say about a route. Those with the same attributes share UPDATEs.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ExportAttributes<'a> {
    pub origination: Origination,
    pub sid: Option<(ServiceTlv, SidInformation)>,
    pub targets: &'a [RouteTarget],
    pub color: Option<u32>,
    /// An extended community of the family's own.
    pub community: Option<u64>,
}

#[derive(Default)]
struct Vrf {
    config: VrfConfig,
    prefixes: PrefixMap<Origination>,
}

impl Vrf {
    fn keys(&self) -> impl Iterator<Item = VrfPrefix> {
        keys(self.config.rd, &self.prefixes)
    }
}

fn keys(
    rd: Option<RouteDistinguisher>,
    prefixes: &PrefixMap<Origination>,
) -> impl Iterator<Item = VrfPrefix> {
    prefixes
        .iter()
        .map(move |(prefix, _)| VrfPrefix { rd, prefix })
}

/// Each change returns the prefixes whose attributes it may have changed.
#[derive(Default)]
pub(crate) struct Exports {
    vrfs: FxHashMap<Option<RouteDistinguisher>, Vrf>,
    distinguishers: BTreeMap<Arc<str>, Option<RouteDistinguisher>>,
    /// IPv6 unicast routes without a SID.
    plain: PrefixMap<Origination>,
}

impl Exports {
    pub fn set_vrf(
        &mut self,
        name: &str,
        config: &VrfConfig,
    ) -> Result<Vec<VrfPrefix>, ConfigError> {
        config.validate(name)?;
        let is_taken =
            self.vrfs.contains_key(&config.rd) && self.distinguishers.get(name) != Some(&config.rd);
        let holder = || self.distinguishers.iter().find(|(_, rd)| **rd == config.rd);
        if let Some((other, _)) = is_taken.then(holder).flatten() {
            return Err(ConfigError::SameDistinguisher(
                other.to_string(),
                name.to_owned(),
            ));
        }
        let mut vrf = self.take(name).unwrap_or_default();
        let old = std::mem::replace(&mut vrf.config, config.clone());
        let mut changed = Vec::new();
        if old.rd != config.rd {
            changed.extend(vrf.keys().chain(keys(old.rd, &vrf.prefixes)));
        } else if old != *config {
            let prefixes = vrf.prefixes.iter().filter(|&(prefix, _)| {
                (&old.export, old.color) != (&config.export, config.color)
                    || sid(&old, prefix) != sid(config, prefix)
            });
            changed.extend(prefixes.map(|(prefix, _)| VrfPrefix {
                rd: config.rd,
                prefix,
            }));
        }
        self.distinguishers.insert(name.into(), config.rd);
        self.vrfs.insert(config.rd, vrf);
        Ok(changed)
    }

    fn take(&mut self, name: &str) -> Option<Vrf> {
        self.vrfs.remove(&self.distinguishers.remove(name)?)
    }

    pub fn remove_vrf(&mut self, name: &str) -> Vec<VrfPrefix> {
        self.take(name).unwrap_or_default().keys().collect()
    }

    /// Originates the prefix, or withdraws it. With no VRF it is a plain route.
    pub fn set(
        &mut self,
        vrf: Option<&str>,
        prefix: IpNet,
        origination: Option<Origination>,
    ) -> Result<Option<VrfPrefix>, ConfigError> {
        let (rd, prefixes) = match vrf {
            None => (None, &mut self.plain),
            Some(name) => {
                let vrf = self
                    .distinguishers
                    .get(name)
                    .and_then(|rd| self.vrfs.get_mut(rd));
                let vrf = vrf.ok_or_else(|| ConfigError::UnknownVrf(name.to_owned()))?;
                (vrf.config.rd, &mut vrf.prefixes)
            }
        };
        let prefix = prefix.trunc();
        let changed = prefixes.set(prefix, origination) != origination;
        Ok(changed.then_some(VrfPrefix { rd, prefix }))
    }

    /// A plain route wins over the global table's: a locator cannot be behind one of its own SIDs.
    pub fn attributes(&self, VrfPrefix { rd, prefix }: VrfPrefix) -> Option<ExportAttributes<'_>> {
        if rd.is_none()
            && let Some(origination) = self.plain.get(prefix)
        {
            return Some(ExportAttributes {
                origination,
                sid: None,
                targets: &[],
                color: None,
                community: None,
            });
        }
        let vrf = self.vrfs.get(&rd)?;
        Some(ExportAttributes {
            origination: vrf.prefixes.get(prefix)?,
            sid: Some((ServiceTlv::L3, sid(&vrf.config, prefix)?.into())),
            targets: &vrf.config.export,
            color: vrf.config.color,
            community: None,
        })
    }

    pub fn plain_prefixes(&self) -> impl Iterator<Item = VrfPrefix> {
        keys(None, &self.plain)
    }

    pub fn vrf_prefixes(&self) -> impl Iterator<Item = VrfPrefix> {
        self.vrfs.values().flat_map(Vrf::keys)
    }

    /// Each VRF's name, and how many prefixes it originates.
    pub fn vrfs(&self) -> impl Iterator<Item = (&Arc<str>, usize)> {
        let count = |rd| self.vrfs.get(rd).map_or(0, |vrf| vrf.prefixes.len());
        self.distinguishers
            .iter()
            .map(move |(name, rd)| (name, count(rd)))
    }
}

fn sid(config: &VrfConfig, prefix: IpNet) -> Option<ServiceSid> {
    match prefix {
        IpNet::V4(_) => config.ipv4_sid,
        IpNet::V6(_) => config.ipv6_sid,
    }
}
