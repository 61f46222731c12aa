//! Gives each VRF its way to the kernel, and keeps srv6d's routes towards that in the kernel's table.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::Surroundings;
use super::host_link::HostLink;
use super::worker::{Command, Resource};
use crate::fib::{HostLinkId, KernelCopy};
use crate::host::Place;
use crate::installer::Installer;
use crate::{Host, VrfName};

struct Entry {
    place: Place,
    /// With why there is none.
    link: Result<HostLink, String>,
    installer: Installer,
}

#[derive(Default)]
pub(super) struct HostLinks {
    vrfs: BTreeMap<VrfName, Entry>,
    /// Those whose installers may have work.
    due: BTreeSet<VrfName>,
}

impl HostLinks {
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&VrfName, Place, &mut HostLink)> {
        let all = self.vrfs.iter_mut();
        all.filter_map(|(name, it)| Some((name, it.place, it.link.as_mut().ok()?)))
    }

    /// Follows a VRF that appeared, vanished or was made again.
    pub fn follow_vrf(&mut self, name: &VrfName, around: &Surroundings<'_>) {
        let place = around.host.place(name).ok();
        if self.vrfs.get(name).map(|it| it.place) == place {
            return;
        }
        if self.vrfs.remove(name).is_some()
            && let Some(id) = around.fib.vrf_id(name)
        {
            around.pool.tell_all(|| Command::HostLink(id, None));
        }
        if let Some(place) = place {
            let entry = Entry {
                place,
                link: Err(String::new()),
                installer: Installer::new(place.table, false),
            };
            self.vrfs.insert(name.clone(), entry);
            self.due.insert(name.clone());
        }
    }

    /// Makes the TUN devices that are missing, and mends those at the places that `changed` picks.
    pub fn reconcile(&mut self, around: &mut Surroundings<'_>, changed: impl Fn(Place) -> bool) {
        for (name, entry) in &mut self.vrfs {
            if entry.link.is_ok() && !changed(entry.place) {
                continue;
            }
            let namespace = around.host.namespace(entry.place.namespace);
            let Some((namespace, id)) = namespace.zip(around.fib.vrf_id(name)) else {
                continue;
            };
            if (entry.link.as_ref()).is_ok_and(|link| link.raise(namespace, entry.place).is_ok()) {
                continue;
            }
            let new = HostLink::create(namespace, entry.place).map_err(|error| error.to_string());
            match (std::mem::replace(&mut entry.link, new), &entry.link) {
                (Err(old), Err(new)) if old == *new => continue,
                (_, Err(new)) => tracing::warn!(
                    "the router's own packets cannot use SRv6 in the VRF {name}: {new}"
                ),
                (_, Ok(_)) => entry.installer.distrust(),
            }
            self.due.insert(name.clone());
            let link = entry.link.as_ref().ok();
            (around.pool).tell_all(|| Command::HostLink(id, link.map(|it| it.tun.clone())));
            let link = link.map(|link| HostLinkId {
                ifindex: link.tun.ifindex(),
                name: link.tun.name().to_owned(),
                target: link.target.clone(),
            });
            around.fib.set_host_link(around.host, name, link);
        }
    }

    fn installer(&mut self, vrf: &VrfName) -> Option<&mut Installer> {
        if !self.due.contains(vrf) {
            self.due.insert(vrf.clone());
        }
        self.vrfs.get_mut(vrf).map(|entry| &mut entry.installer)
    }

    /// Someone else's route has changed.
    pub fn follow_route(&mut self, vrf: &VrfName, to: IpNet) {
        if let Some(installer) = self.installer(vrf) {
            installer.retry_refused();
            installer.revive(to);
        }
    }

    pub fn distrust(&mut self, vrf: &VrfName) {
        self.installer(vrf)
            .into_iter()
            .for_each(Installer::distrust);
    }

    /// Gives each installer a turn at what it has put off.
    pub fn tick(&mut self) {
        self.due.extend(self.vrfs.keys().cloned());
    }

    pub fn take(&mut self, copies: Vec<KernelCopy>) {
        for same in copies.chunk_by(|one, other| one.0 == other.0) {
            if let Some(installer) = self.installer(&same[0].0) {
                (same.iter()).for_each(|(_, id, target)| installer.set(*id, target.clone()));
            }
        }
    }

    /// Brings srv6d's routes in the kernel up to date.
    pub fn sync(&mut self, host: &Host) {
        for name in std::mem::take(&mut self.due) {
            if let Some(entry) = self.vrfs.get_mut(&name)
                && let Some(namespace) = host.namespace(entry.place.namespace)
            {
                let refusals = entry.installer.sync(&mut namespace.connection());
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

    /// All that is slow to close.
    pub fn take_resources(&mut self) -> impl Iterator<Item = Resource> {
        let all = std::mem::take(&mut self.vrfs).into_values();
        all.map(|entry| Box::new(entry) as Resource)
    }
}
