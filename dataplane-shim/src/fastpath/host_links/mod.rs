//! Gives each VRF its way to the kernel, and keeps srv6d's routes towards that in the kernel's table.
//!
//! The devices are made, mended and closed on other threads.

mod device;
mod leftovers;
mod reverse_path;

use std::collections::{BTreeMap, BTreeSet};
use std::task::{Context, Poll};

use ipnet::IpNet;

use self::device::{HostLink, Shape, Tended};
pub(super) use self::leftovers::{Leftovers, remove_abandoned};
use super::Surroundings;
use super::crew::Crew;
use super::inbox::Inbox;
use super::pool::Workers;
use super::worker::{Command, Resource};
use crate::fib::{HostLinkId, KernelCopy};
use crate::host::{LinkKey, NamespaceId, Place};
use crate::installer::Installer;
use crate::{Host, VrfName};

/// Each job holds the kernel's RTNL lock for most of its time, and a route waits behind them all.
const TENDERS: usize = 2;
/// So many of the devices that outlast a crash have their sysctls read in each tick, in turn.
const RECHECKED: usize = 16;

struct Entry {
    place: Place,
    /// Tells its jobs from those of an earlier VRF of that name.
    serial: u64,
    /// `None` also while a job has it.
    link: Option<HostLink>,
    is_away: bool,
    /// What the last job was asked for. Without that, another is needed.
    asked: Option<Shape>,
    mtu: u32,
    outlasts_a_crash: bool,
    /// Its device's, or why it has none.
    ifindex: Result<u32, String>,
    installer: Installer,
}

pub(super) struct HostLinks {
    vrfs: BTreeMap<VrfName, Entry>,
    by_namespace: BTreeMap<NamespaceId, BTreeSet<VrfName>>,
    serials: std::ops::RangeFrom<u64>,
    /// Those whose devices may need a job.
    untended: BTreeSet<VrfName>,
    /// The links that have changed, by namespace.
    changed: BTreeMap<NamespaceId, BTreeSet<u32>>,
    /// Those whose installers may have work.
    due: BTreeSet<VrfName>,
    is_all_due: bool,
    /// Why a device's routes would not stay through a crash.
    weaknesses: BTreeMap<VrfName, String>,
    ticks: usize,
    jobs: usize,
    tenders: Crew,
    reports: Inbox<Option<(VrfName, u64, Tended)>>,
}

impl Default for HostLinks {
    fn default() -> Self {
        Self {
            vrfs: BTreeMap::new(),
            by_namespace: BTreeMap::new(),
            serials: 0..,
            untended: BTreeSet::new(),
            changed: BTreeMap::new(),
            due: BTreeSet::new(),
            is_all_due: false,
            weaknesses: BTreeMap::new(),
            ticks: 0,
            jobs: 0,
            tenders: Crew::new(TENDERS),
            reports: Inbox::default(),
        }
    }
}

impl HostLinks {
    pub fn devices(&self) -> BTreeSet<(NamespaceId, u32)> {
        let device = |it: &Entry| Some((it.place.namespace, *it.ifindex.as_ref().ok()?));
        self.vrfs.values().filter_map(device).collect()
    }

    /// Says whose devices are to stay through a crash. Returns whether any is.
    pub fn outlast_a_crash(&mut self, stays: impl Fn(&VrfName) -> bool) -> bool {
        let mut is_any = false;
        for (name, entry) in &mut self.vrfs {
            let stays = stays(name);
            is_any |= stays;
            if std::mem::replace(&mut entry.outlasts_a_crash, stays) != stays {
                self.untended.insert(name.clone());
            }
        }
        is_any
    }

    pub fn weakness(&self) -> Option<String> {
        let (name, why) = self.weaknesses.last_key_value()?;
        Some(format!("in the VRF {name}, {why}"))
    }

    /// Follows a VRF that appeared, vanished or was made again.
    pub fn follow_vrf(&mut self, name: &VrfName, around: &Surroundings<'_>) {
        let place = around.host.place(name).ok();
        if self.vrfs.get(name).map(|it| it.place) == place {
            return;
        }
        if let Some(old) = self.vrfs.remove(name) {
            let siblings = self.by_namespace.entry(old.place.namespace).or_default();
            if siblings.remove(name) && siblings.is_empty() {
                self.by_namespace.remove(&old.place.namespace);
            }
            self.weaknesses.remove(name);
            if let Some(id) = around.fib.vrf_id(name) {
                around.pool.tell_all(|| Command::HostLink(id, None));
            }
            self.close(old.link, &around.pool.workers);
        }
        if let Some(place) = place {
            let entry = Entry {
                place,
                serial: self.serials.next().unwrap_or_default(),
                link: None,
                is_away: false,
                asked: None,
                mtu: 0,
                outlasts_a_crash: false,
                ifindex: Err(String::new()),
                installer: Installer::new(place.table, false),
            };
            self.vrfs.insert(name.clone(), entry);
            (self.by_namespace.entry(place.namespace).or_default()).insert(name.clone());
            self.changed.entry(place.namespace).or_default();
            self.due.insert(name.clone());
        }
    }

    /// For one that the workers have been told to give up.
    fn close(&mut self, link: Option<HostLink>, workers: &Workers) {
        if let (Some(link), workers) = (link, workers.clone()) {
            self.jobs += 1;
            self.tenders.run(self.reports.errand(move || {
                workers.wait();
                drop(link);
                None
            }));
        }
    }

    pub fn note_link(&mut self, link: LinkKey) {
        (self.changed.entry(link.namespace).or_default()).insert(link.ifindex);
    }

    /// Takes the results of the jobs that have ended.
    pub fn take_reports(&mut self, around: &mut Surroundings<'_>) {
        while let Some(report) = self.reports.take() {
            self.jobs -= 1;
            if let Some((name, serial, tended)) = report {
                self.take_report(name, serial, tended, around);
            }
        }
    }

    fn take_report(
        &mut self,
        name: VrfName,
        serial: u64,
        tended: Tended,
        around: &mut Surroundings<'_>,
    ) {
        let entry = self.vrfs.get_mut(&name).filter(|it| it.serial == serial);
        let Some((entry, id)) = entry.zip(around.fib.vrf_id(&name)) else {
            return self.close(tended.link.ok(), &around.pool.workers);
        };
        match tended.weakness {
            Some(why) => self.weaknesses.insert(name.clone(), why),
            None => self.weaknesses.remove(&name),
        };
        self.untended.insert(name.clone());
        let ifindex = (tended.link.as_ref()).map(|it| it.tun.ifindex());
        let ifindex = ifindex.map_err(|error| error.to_string());
        (entry.link, entry.is_away) = (tended.link.ok(), false);
        if std::mem::replace(&mut entry.ifindex, ifindex) == entry.ifindex {
            return;
        }
        match &entry.ifindex {
            Ok(_) => entry.installer.distrust(),
            Err(why) => {
                tracing::warn!("the router's own packets cannot use SRv6 in the VRF {name}: {why}");
            }
        }
        let link = entry.link.as_ref();
        (around.pool).tell_all(|| Command::HostLink(id, link.map(|it| it.tun.clone())));
        let link = link.map(|link| HostLinkId {
            ifindex: link.tun.ifindex(),
            name: link.tun.name().to_owned(),
            target: link.target.clone(),
        });
        around.fib.set_host_link(around.host, &name, link);
        self.due.insert(name);
    }

    /// Has the devices made that are missing, and those mended that may need it.
    pub fn reconcile(&mut self, host: &Host) {
        for (id, links) in std::mem::take(&mut self.changed) {
            let Some((namespace, names)) = host.namespace(id).zip(self.by_namespace.get(&id))
            else {
                continue;
            };
            let widest = device::widest_by_vrf(namespace);
            for name in names {
                if let Some(entry) = self.vrfs.get_mut(name) {
                    entry.mtu = widest(entry.place);
                    // A job may be making the very link that has changed.
                    let is_touched = match entry.ifindex {
                        Ok(ifindex) => links.contains(&ifindex),
                        Err(_) => entry.is_awaited(),
                    };
                    entry.asked.take_if(|_| is_touched);
                    if entry.asked != Some(entry.shape()) {
                        self.untended.insert(name.clone());
                    }
                }
            }
        }
        for name in std::mem::take(&mut self.untended) {
            if let Some(entry) = self.vrfs.get_mut(&name).filter(|it| !it.is_away)
                && let (shape, serial) = (entry.shape(), entry.serial)
                && let Some(namespace) = host.namespace(entry.place.namespace)
                && entry.asked.replace(shape) != Some(shape)
            {
                let (old, namespace) = (entry.link.take(), namespace.handle().clone());
                (entry.is_away, self.jobs) = (true, self.jobs + 1);
                let job = move || Some((name, serial, HostLink::tend(old, &namespace, shape)));
                self.tenders.run(self.reports.errand(job));
            }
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

    /// Tries again what has failed, and gives each installer a turn at what it has put off.
    pub fn tick(&mut self) {
        self.ticks += 1;
        let turns = self.vrfs.len().div_ceil(RECHECKED);
        for (index, (name, entry)) in self.vrfs.iter_mut().enumerate() {
            let is_rechecked = entry.outlasts_a_crash && (index + self.ticks).is_multiple_of(turns);
            if !entry.is_away && (entry.link.is_none() || is_rechecked) {
                entry.asked = None;
                self.untended.insert(name.clone());
            }
        }
        self.is_all_due = true;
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
        if std::mem::take(&mut self.is_all_due) {
            self.due.clear();
            (self.vrfs.iter_mut()).for_each(|(name, entry)| entry.sync(name, host));
        }
        for name in std::mem::take(&mut self.due) {
            if let Some(entry) = self.vrfs.get_mut(&name) {
                entry.sync(&name, host);
            }
        }
    }

    pub fn is_settled(&self) -> bool {
        self.jobs == 0
    }

    /// Ready when [`Self::take_reports`] has news to take.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.reports.poll(cx)
    }

    /// Returns when no job runs, with whether any has left a result.
    pub fn wait(&mut self) -> bool {
        self.tenders.wait();
        !self.reports.is_empty()
    }

    /// All that is slow to close. It waits for the jobs that have begun.
    pub fn take_resources(&mut self) -> Vec<Resource> {
        let mut resources = self.tenders.cancel();
        self.tenders.wait();
        resources.extend(std::iter::from_fn(|| self.reports.take()).map(|it| Box::new(it) as _));
        let all = std::mem::take(&mut self.vrfs).into_values();
        resources.extend(all.map(|entry| Box::new(entry) as _));
        resources
    }
}

impl Entry {
    fn shape(&self) -> Shape {
        Shape {
            master: self.place.device,
            mtu: self.mtu,
            outlasts_a_crash: self.outlasts_a_crash,
        }
    }

    /// Whether its first job has yet to end.
    fn is_awaited(&self) -> bool {
        self.ifindex.as_ref().is_err_and(String::is_empty)
    }

    /// Until then it leaves the kernel's routes alone, which may be an earlier run's.
    fn sync(&mut self, name: &VrfName, host: &Host) {
        let Some(namespace) = host
            .namespace(self.place.namespace)
            .filter(|_| !self.is_awaited())
        else {
            return;
        };
        let refusals = self.installer.sync(&mut namespace.connection());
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
