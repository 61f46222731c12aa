//! Our ends of the lines, each of which is one Ethernet A-D route (RFC 8214, 3).

use std::collections::BTreeMap;

use super::communities::Layer2;
use super::nlri::{AutoDiscovery, Esi};
use crate::codec::ServiceTlv;
use crate::export::ExportAttributes;
use crate::sid::{IMPLICIT_NULL, SidInformation};
use crate::{ConfigError, LineConfig, Origin, Origination};

#[derive(Default)]
pub(super) struct LocalEnds(BTreeMap<AutoDiscovery, LineConfig>);

impl LocalEnds {
    /// Returns the routes whose attributes have changed.
    pub fn configure(
        &mut self,
        configs: &BTreeMap<String, LineConfig>,
    ) -> Result<Vec<AutoDiscovery>, ConfigError> {
        let mut named = BTreeMap::new();
        for (name, line) in configs {
            line.validate(name)?;
            let route = AutoDiscovery {
                tag: line.local_id,
                esi: Esi::SINGLE_HOMED,
                rd: line.rd,
            };
            if let Some((other, _)) = named.insert(route, (name, line)) {
                return Err(ConfigError::SameLineId(other.clone(), name.clone()));
            }
        }
        let new = named
            .into_iter()
            .map(|(route, (_, line))| (route, line.clone()));
        let old = std::mem::replace(&mut self.0, new.collect());
        let all = old.keys().chain(self.0.keys());
        let changed = all
            .filter(|route| old.get(route).and_then(export) != self.0.get(route).and_then(export));
        Ok(changed.copied().collect())
    }

    pub fn routes(&self) -> impl Iterator<Item = AutoDiscovery> {
        self.0.keys().copied()
    }

    pub fn export(&self, route: AutoDiscovery) -> Option<(ExportAttributes<'_>, u32)> {
        export(self.0.get(&route)?)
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
