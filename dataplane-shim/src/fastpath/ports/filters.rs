//! Each VRF's [`IngressDropFilter`], from when its first port needs it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use ipnet::IpNet;

use super::drop_filter::{IngressDropFilter, Table};
use crate::fastpath::worker::Resource;
use crate::host::{NamespaceId, Place};
use crate::{Host, VrfName};

#[derive(Default)]
pub(super) struct DropFilters {
    all: BTreeMap<VrfName, (Place, Arc<IngressDropFilter>)>,
    tables: BTreeMap<NamespaceId, Weak<Table>>,
    /// Those whose addresses nftables may not know.
    outdated: BTreeSet<VrfName>,
}

pub(super) fn local_prefixes(host: &Host, vrf: &VrfName) -> BTreeSet<IpNet> {
    let tables = host.vrf_table(vrf).into_iter();
    (tables.flat_map(|table| table.local.keys().copied())).collect()
}

impl DropFilters {
    /// It may be yet to be made.
    pub fn get(&mut self, host: &Host, vrf: &VrfName, place: Place) -> Arc<IngressDropFilter> {
        let (_, filter) = self.all.entry(vrf.clone()).or_insert_with(|| {
            let known = self.tables.entry(place.namespace).or_default();
            let table = known.upgrade().unwrap_or_default();
            *known = Arc::downgrade(&table);
            let filter = IngressDropFilter::new(table, place.device, local_prefixes(host, vrf));
            (place, filter.into())
        });
        filter.clone()
    }

    /// Returns the filter of a VRF that has vanished or been made again.
    pub fn take_outlived(&mut self, host: &Host, vrf: &VrfName) -> Option<Arc<IngressDropFilter>> {
        let (old, _) = self.all.get(vrf).filter(|it| host.place(vrf) != Ok(it.0))?;
        if host.namespace(old.namespace).is_none() {
            self.tables.remove(&old.namespace);
        }
        self.all.remove(vrf).map(|(_, filter)| filter)
    }

    pub fn note_addresses(&mut self, vrf: &VrfName) {
        self.outdated.insert(vrf.clone());
    }

    /// Tells nftables the host's addresses. That must be done before the workers hear of one that
    /// has gone, or both would forward its packets. It does not wait for RCU.
    pub fn sync(&mut self, host: &Host) {
        for vrf in std::mem::take(&mut self.outdated) {
            if let Some((_, filter)) = self.all.get(&vrf)
                && let Err(refusal) = filter.set_local(local_prefixes(host, &vrf))
            {
                tracing::warn!("cannot tell nftables the addresses of the VRF {vrf}: {refusal}");
                self.outdated.insert(vrf);
            }
        }
    }

    /// Gives the ports back to the kernel, and does not wait for that.
    pub fn let_go(&mut self) -> impl Iterator<Item = Resource> {
        (self.tables.values().flat_map(Weak::upgrade)).for_each(|table| table.let_go());
        (std::mem::take(&mut self.all).into_values()).map(|it| Box::new(it) as Resource)
    }
}
