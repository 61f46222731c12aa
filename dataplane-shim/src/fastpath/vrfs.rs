//! Gives each VRF its place in the engine and its way to the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use packet_engine::{Addresses, GroupSlot, Meter, Update, Vrf, VrfId};

use super::FastPath;
use super::claim::{Claim, Table, is_address};
use super::host_link::HostLink;
use super::worker::Command;
use crate::host::{Place, Prefixes};
use crate::installer::Installer;
use crate::{Host, VrfName};

/// Stays when the VRF goes, so that its id never comes to mean another VRF, and its counter goes on.
pub(super) struct VrfEntry {
    pub id: VrfId,
    pub encapsulated: Meter,
    pub present: Option<PresentVrf>,
}

pub(super) struct PresentVrf {
    pub place: Place,
    /// Made when the first port needs it.
    claim: Option<Claim>,
    /// With why there is none.
    pub host_link: Result<HostLink, String>,
    /// Puts srv6d's routes into the kernel, towards the host link.
    pub installer: Installer,
    /// The group that each of the kernel's forwarding routes holds a reference to.
    pub mirrored: BTreeMap<Prefixes, GroupSlot>,
}

impl PresentVrf {
    /// Gives the ports of all VRFs in its namespace back to the kernel, and does not wait for that.
    pub fn let_go(&self) {
        self.claim.iter().for_each(|claim| claim.table.let_go());
    }
}

pub(super) fn claim_in<'a>(
    vrfs: &'a mut BTreeMap<VrfName, VrfEntry>,
    name: &VrfName,
) -> Option<&'a mut Claim> {
    vrfs.get_mut(name)?.present.as_mut()?.claim.as_mut()
}

fn local_prefixes(host: &Host, vrf: &VrfName) -> BTreeSet<IpNet> {
    let tables = host.vrf_table(vrf).into_iter();
    tables
        .flat_map(|table| table.local.keys().copied())
        .collect()
}

/// The lowest address of each family, of one link or of the whole VRF.
pub(super) fn addresses(host: &Host, vrf: &VrfName, link: Option<u32>) -> Addresses {
    let mut addresses = Addresses::default();
    for (prefix, owner) in host
        .vrf_table(vrf)
        .into_iter()
        .flat_map(|table| &table.local)
    {
        if is_address(prefix) && owner.is_some_and(|owner| link.is_none_or(|link| link == owner)) {
            match prefix.addr() {
                // No router would forward an error from it (RFC 3927, section 2.7).
                IpAddr::V4(address) if address.is_link_local() => {}
                IpAddr::V4(address) => addresses.v4 = addresses.v4.or(Some(address)),
                IpAddr::V6(address) => addresses.v6 = addresses.v6.or(Some(address)),
            }
        }
    }
    addresses
}

impl FastPath {
    pub(super) fn vrf_entry(&mut self, name: &VrfName) -> &mut VrfEntry {
        let (id, workers) = (VrfId(self.vrfs.len() as u32), self.pool.len());
        self.vrfs.entry(name.clone()).or_insert_with(|| VrfEntry {
            id,
            encapsulated: Meter::new(workers),
            present: None,
        })
    }

    /// Follows a VRF that appeared, vanished or was made again.
    pub(super) fn follow_vrf(&mut self, host: &Host, name: &VrfName) {
        let place = host.place(name).ok();
        let entry = self.vrf_entry(name);
        if entry.present.as_ref().map(|present| present.place) == place {
            return;
        }
        let id = entry.id;
        for index in 0..self.interfaces.len() {
            if self.interfaces[index]
                .attached
                .as_ref()
                .is_some_and(|it| it.vrf == *name)
            {
                self.detach(index);
            }
        }
        let new = place.map(|place| PresentVrf {
            place,
            claim: None,
            host_link: Err(String::new()),
            installer: Installer::new(place.table, false),
            mirrored: BTreeMap::new(),
        });
        if let Some(old) = std::mem::replace(&mut self.vrf_entry(name).present, new) {
            old.mirrored
                .values()
                .for_each(|slot| self.release_kernel_group(*slot));
            drop(old);
            self.pool.tell_all(|| Command::HostLink(id, None));
            self.tables.append(Update::Vrf(id, None));
        }
        self.describe_vrf(host, name);
        self.refresh_own_routes(host, |key, _| key.vrf == *name);
    }

    /// Tells the engine a VRF's addresses.
    pub(super) fn describe_vrf(&mut self, host: &Host, name: &VrfName) {
        if let Some(entry) = self.vrfs.get(name).filter(|entry| entry.present.is_some()) {
            let local = local_prefixes(host, name).into_iter();
            let vrf = Vrf {
                addresses: addresses(host, name, None),
                local_prefixes: local.filter(|prefix| !is_address(prefix)).collect(),
                encapsulated: entry.encapsulated.clone(),
            };
            self.tables.append(Update::Vrf(entry.id, Some(vrf)));
        }
    }

    /// Makes sure that the VRF has its part of an nftables table.
    pub(super) fn claim_of(&mut self, host: &Host, name: &VrfName) -> Result<(), String> {
        let (place, namespace) = host.locate(name)?;
        let present = self.vrfs.values().filter_map(|it| it.present.as_ref());
        let mut siblings = present.filter(|it| it.place.namespace == place.namespace);
        let table = siblings.find_map(|it| Some(it.claim.as_ref()?.table.clone()));
        if let Some(present) = &mut self.vrf_entry(name).present
            && present.claim.is_none()
        {
            let table = table.map_or_else(|| Table::create(namespace), Ok);
            let claim =
                table.and_then(|it| Claim::new(it, place.device, local_prefixes(host, name)));
            present.claim = Some(claim.map_err(|error| error.to_string())?);
        }
        Ok(())
    }

    /// Tells nftables the host's addresses.
    pub(super) fn reconcile_claims(&mut self, host: &Host) {
        for name in host.places().map(|(name, _)| name) {
            if let Some(claim) = claim_in(&mut self.vrfs, name)
                && let Err(refusal) = claim.set_local(local_prefixes(host, name))
            {
                tracing::warn!("cannot tell nftables the addresses of the VRF {name}: {refusal}");
            }
        }
    }

    /// Makes the TUN devices that are missing, and if `links_changed` mends the others.
    pub(super) fn reconcile_host_links(&mut self, host: &Host, links_changed: bool) {
        for (name, place) in host.places() {
            let (Some(entry), Some(namespace)) =
                (self.vrfs.get_mut(name), host.namespace(place.namespace))
            else {
                continue;
            };
            let Some(present) = &mut entry.present else {
                continue;
            };
            if let Ok(link) = &present.host_link
                && (!links_changed || link.raise(namespace, place).is_ok())
            {
                continue;
            }
            let link = HostLink::create(namespace, place).map_err(|error| error.to_string());
            let tun = link.as_ref().ok().map(|link| link.tun.clone());
            match (
                std::mem::replace(&mut present.host_link, link),
                &present.host_link,
            ) {
                (Err(old), Err(new)) if old == *new => continue,
                (_, Err(new)) => tracing::warn!(
                    "the router's own packets cannot use SRv6 in the VRF {name}: {new}"
                ),
                (_, Ok(_)) => present.installer.distrust(),
            }
            self.pool
                .tell_all(|| Command::HostLink(entry.id, tun.clone()));
            self.refresh_own_routes(host, |key, _| key.vrf == *name);
        }
    }

    /// Brings srv6d's routes in the kernel up to date.
    pub(super) fn sync_kernel_routes(&mut self, host: &Host) {
        for (name, entry) in &mut self.vrfs {
            if let Some(present) = &mut entry.present
                && let Some(namespace) = host.namespace(present.place.namespace)
            {
                let refusals = present.installer.sync(&mut namespace.connection());
                if let Some((route, refusal)) = refusals.first() {
                    tracing::warn!(
                        "the kernel refused {} routes in the VRF {name}, which the router's own packets \
                         will not follow; {}: {refusal}",
                        refusals.len(),
                        route.to,
                    );
                }
            }
        }
    }
}
