//! Our ends of the lines, each of which is one Ethernet A-D route (RFC 8214, 3).

use std::collections::BTreeMap;

use super::communities::Layer2;
use super::nlri::{AutoDiscovery, Esi};
use crate::codec::ServiceTlv;
use crate::export::ExportAttributes;
use crate::sid::{IMPLICIT_NULL, SidInformation};
use crate::{ConfigError, LineConfig, Origin, Origination};

/// Each with its line's name.
#[derive(Default)]
pub(super) struct LocalEnds(BTreeMap<AutoDiscovery, (String, LineConfig)>);

fn route_of(line: &LineConfig) -> AutoDiscovery {
    AutoDiscovery {
        tag: line.local_id,
        esi: Esi::SINGLE_HOMED,
        rd: line.rd,
    }
}

impl LocalEnds {
    /// `former` gives a line's settings until now. Returns the routes whose attributes have changed.
    pub fn update<'a>(
        &mut self,
        changes: &BTreeMap<&str, Option<&LineConfig>>,
        former: impl Fn(&str) -> Option<&'a LineConfig>,
    ) -> Result<Vec<AutoDiscovery>, ConfigError> {
        let vacated = changes.keys().filter_map(|name| former(name));
        let mut new = BTreeMap::from_iter(vacated.map(|line| (route_of(line), None)));
        for (&name, line) in changes {
            let Some(line) = *line else { continue };
            line.validate(name)?;
            let route = route_of(line);
            let other = match new.insert(route, Some((name, line))) {
                Some(claimed) => claimed.map(|(other, _)| other),
                None => self.0.get(&route).map(|(other, _)| other.as_str()),
            };
            if let Some(other) = other {
                return Err(ConfigError::SameLineId(other.to_owned(), name.to_owned()));
            }
        }
        let changed = new.into_iter().filter_map(|(route, end)| {
            let old = match end {
                Some((name, line)) => self.0.insert(route, (name.to_owned(), line.clone())),
                None => self.0.remove(&route),
            };
            let before = old.as_ref().and_then(|(_, line)| export(line));
            (before != self.export(route)).then_some(route)
        });
        Ok(changed.collect())
    }

    pub fn routes(&self) -> impl Iterator<Item = AutoDiscovery> {
        self.0.keys().copied()
    }

    pub fn export(&self, route: AutoDiscovery) -> Option<(ExportAttributes<'_>, u32)> {
        export(&self.0.get(&route)?.1)
    }
}

fn export(line: &LineConfig) -> Option<(ExportAttributes<'_>, u32)> {
    let sid = line.sid?;
    let transposed = SidInformation::transposed(sid).filter(|_| line.transpose);
    let (information, label_field) = transposed.unwrap_or((sid.into(), IMPLICIT_NULL));
    let attributes = ExportAttributes {
        origination: Origination::new(Origin::Igp, None),
        sid: Some((ServiceTlv::L2, information)),
        targets: &line.export,
        color: line.color,
        community: Layer2::community(line.mtu),
    };
    Some((attributes, label_field))
}
