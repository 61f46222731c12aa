//! Each VRF's part of its namespace's nftables table, which keeps the ports' packets from the kernel.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use crate::fastpath::claim::{Claim, Table};
use crate::fastpath::worker::Resource;
use crate::host::Place;
use crate::{Host, VrfName};

#[derive(Default)]
pub(super) struct Claims {
    all: BTreeMap<VrfName, (Place, Claim)>,
    /// Those whose addresses nftables may not know.
    outdated: BTreeSet<VrfName>,
}

fn local_prefixes(host: &Host, vrf: &VrfName) -> BTreeSet<IpNet> {
    let tables = host.vrf_table(vrf).into_iter();
    (tables.flat_map(|table| table.local.keys().copied())).collect()
}

impl Claims {
    pub fn get(&mut self, vrf: &VrfName) -> Option<&mut Claim> {
        self.all.get_mut(vrf).map(|(_, claim)| claim)
    }

    pub fn place(&self, vrf: &VrfName) -> Option<Place> {
        self.all.get(vrf).map(|(place, _)| *place)
    }

    /// For when the VRF's first port needs it.
    pub fn ensure(&mut self, host: &Host, vrf: &VrfName) -> Result<(), String> {
        if self.all.contains_key(vrf) {
            return Ok(());
        }
        let (place, namespace) = host.locate(vrf)?;
        let mut siblings = (self.all.values()).filter(|it| it.0.namespace == place.namespace);
        let table = siblings.next().map(|(_, claim)| claim.table.clone());
        let table = table.map_or_else(|| Table::create(namespace), Ok);
        let claim = table.and_then(|it| Claim::new(it, place.device, local_prefixes(host, vrf)));
        let claim = claim.map_err(|error| error.to_string())?;
        self.all.insert(vrf.clone(), (place, claim));
        Ok(())
    }

    /// Its ports must have been released.
    pub fn remove(&mut self, vrf: &VrfName) {
        self.all.remove(vrf);
    }

    pub fn note_addresses(&mut self, vrf: &VrfName) {
        self.outdated.insert(vrf.clone());
    }

    /// Tells nftables the host's addresses.
    pub fn sync(&mut self, host: &Host) {
        for vrf in std::mem::take(&mut self.outdated) {
            if let Some(claim) = self.get(&vrf)
                && let Err(refusal) = claim.set_local(local_prefixes(host, &vrf))
            {
                tracing::warn!("cannot tell nftables the addresses of the VRF {vrf}: {refusal}");
                self.outdated.insert(vrf);
            }
        }
    }

    /// Gives the ports back to the kernel, and does not wait for that.
    pub fn let_go(&mut self) -> impl Iterator<Item = Resource> {
        std::mem::take(&mut self.all)
            .into_values()
            .map(|(_, claim)| {
                claim.table.let_go();
                Box::new(claim) as Resource
            })
    }
}
