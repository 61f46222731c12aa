//! What keeps VPN traffic in its place while a fast path that has crashed is away.
//!
//! The kernel then gets every frame, and knows none of srv6d's routes. So these outlast the process:
//!
//! - nftables tables that drop the frames of circuits, what appliances send back, and what comes
//!   from external interfaces for the SID blocks;
//! - policy rules that keep a VRF device's packets from falling through to the main table;
//! - the TUN device of a VRF that has a default route, whose routes then lead nowhere.
//!
//! All of it is there while srv6d runs too, and drops nothing more. An orderly end removes it.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::host_links::{self, HostLinks};
use super::ports::{self, Ports};
use super::{FastPath, filters};
use crate::fib::{Compiler, Frames};
use crate::guard::{self, Ruleset};
use crate::host::{Namespace, NamespaceId};
use crate::kernel::rules;
use crate::netlink::nftables::{self, Rule, Transaction};
use crate::netlink::{Connection, Refusal};
use crate::{Host, HostRoute, Vlans, VrfName};

const TABLE: &str = "srv6d_fence";
const FAMILIES: [i32; 2] = [libc::NFPROTO_INET, libc::NFPROTO_NETDEV];
/// Behind the guard, which counts for as long as it is there.
const PRIORITY: i32 = -499;

/// One namespace's tables. Its own namespace has the first whenever there are any rules at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Plan {
    edge: Ruleset,
    /// The links that appliances send back by, each with a family.
    returns: BTreeSet<(String, i32)>,
    /// With the ifindex, since a chain may go with its link.
    circuits: BTreeMap<(String, u32), BTreeSet<Vlans>>,
}

impl Plan {
    fn needs(&self, family: i32) -> bool {
        family == libc::NFPROTO_INET || !self.circuits.is_empty()
    }

    fn write_inet(&self, table: &mut Transaction<'_>) {
        let of =
            |rule: Rule, family: i32| rule.meta(libc::NFT_META_NFPROTO).equals(&[family as u8]);
        if !self.edge.is_empty() {
            let ipv6 = of(Rule::default(), libc::NFPROTO_IPV6);
            self.edge.write(table, PRIORITY, &ipv6, None);
        }
        if !self.returns.is_empty() {
            let rules = (self.returns.iter())
                .map(|(link, family)| of(guard::named(libc::NFT_META_IIFNAME, link), *family));
            table.create_hook("returns", libc::NF_INET_FORWARD, PRIORITY, None);
            table.replace_rules("returns", rules.map(Rule::drop));
        }
    }

    fn write_netdev(&self, table: &mut Transaction<'_>) {
        for ((link, ifindex), circuits) in &self.circuits {
            let chain = format!("link{ifindex}");
            table.create_hook(&chain, libc::NF_NETDEV_INGRESS, i32::MAX, Some(link));
            let rules = ports::circuit_rules(table, &chain, circuits);
            table.replace_rules(&chain, rules);
        }
    }
}

/// Dropping it removes the tables.
struct Tables {
    connection: Connection,
    written: Option<Plan>,
}

impl Tables {
    fn open(namespace: &Namespace) -> Result<Self, Refusal> {
        let connection = namespace.enter(|| Connection::open(libc::NETLINK_NETFILTER))?;
        let written = None;
        Ok(Self {
            connection,
            written,
        })
    }

    /// Writes them if the plan has changed, or a firewall's reload has flushed them.
    fn sync(&mut self, plan: Plan) -> Result<(), Refusal> {
        let is_old = self.written.take().as_ref() != Some(&plan);
        for family in FAMILIES {
            let exists = has_table(&mut self.connection, family);
            if exists == plan.needs(family) && !(exists && is_old) {
                continue;
            }
            let mut table = Transaction::new(family, TABLE);
            if exists {
                table.delete_table();
            }
            if plan.needs(family) {
                table.create_table(false);
                table.create_counter(guard::EXTERNAL);
                match family {
                    libc::NFPROTO_INET => plan.write_inet(&mut table),
                    _ => plan.write_netdev(&mut table),
                }
            }
            table.commit(&mut self.connection)?;
        }
        self.written = Some(plan);
        Ok(())
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        for family in FAMILIES {
            // Asking is quick, and a transaction that fails is not.
            if has_table(&mut self.connection, family) {
                let mut table = Transaction::new(family, TABLE);
                table.delete_table();
                if let Err(refusal) = table.commit(&mut self.connection) {
                    tracing::warn!("cannot remove the nftables table {TABLE}: {refusal}");
                }
            }
        }
    }
}

fn has_table(connection: &mut Connection, family: i32) -> bool {
    nftables::counted_packets(connection, family, TABLE, guard::EXTERNAL).is_some()
}

/// Dropping it removes the policy rules.
struct Rules(Connection);

impl Drop for Rules {
    fn drop(&mut self) {
        if let Err(refusal) = rules::sync(&mut self.0, &BTreeSet::new(), None, false) {
            tracing::warn!("cannot remove the policy rules for VRFs: {refusal}");
        }
    }
}

#[derive(Default)]
pub(super) struct FailClosedRules {
    /// The VRFs that srv6d's own routes or SIDs have led into or out of.
    vrfs: BTreeSet<VrfName>,
    tables: BTreeMap<NamespaceId, Tables>,
    rules: Option<Rules>,
    failure: Option<String>,
    /// That failure is the kernel's refusal, and not only a sysctl that weakens the rules.
    is_missing: bool,
}

impl FailClosedRules {
    pub fn problem(&self) -> Option<String> {
        self.failure.clone().filter(|_| self.is_missing)
    }

    fn sync(&mut self, host: &Host, plans: BTreeMap<NamespaceId, Plan>) -> Result<(), Refusal> {
        self.tables.retain(|id, _| plans.contains_key(id));
        let mut outcome = Ok(());
        for (id, plan) in plans {
            let Some(namespace) = host.namespace(id) else {
                continue;
            };
            let tables = (self.tables.remove(&id)).map_or_else(|| Tables::open(namespace), Ok);
            let synced = tables.and_then(|it| self.tables.entry(id).or_insert(it).sync(plan));
            outcome = outcome.and(synced);
        }
        let devices = self.vrfs.iter().filter(|vrf| is_device(host, vrf));
        let wanted = rules::closing(host, devices, None);
        let kept = self.rules.take().filter(|_| !wanted.is_empty());
        if wanted.is_empty() {
            return outcome;
        }
        let kept = kept.map_or_else(|| Connection::open(libc::NETLINK_ROUTE).map(Rules), Ok)?;
        outcome.and(rules::sync(
            &mut self.rules.insert(kept).0,
            &wanted,
            None,
            false,
        ))
    }
}

fn is_device(host: &Host, vrf: &VrfName) -> bool {
    host.place(vrf).is_ok_and(|place| place.device.is_some())
}

fn has_default_route(host: &Host, vrf: &VrfName) -> bool {
    let defaults: [IpNet; 2] = [Ipv4Net::default().into(), Ipv6Net::default().into()];
    (defaults.iter()).any(|to| host.route(vrf, to).is_some_and(HostRoute::forwards))
}

/// What the rules follow.
pub(super) struct Protected<'a> {
    pub fib: &'a Compiler,
    pub ports: &'a Ports,
    pub host_links: &'a mut HostLinks,
    /// What is to stay of the guard.
    pub edge: &'a Ruleset,
}

impl FailClosedRules {
    pub fn reconcile(&mut self, host: &Host, protected: Protected<'_>) {
        let used = protected.fib.used_vrfs();
        self.vrfs = (used
            .filter(|vrf| !vrf.is_default() && host.wants(vrf))
            .cloned())
        .collect();
        let (mut plans, own) = (BTreeMap::<_, Plan>::new(), host.own().id());
        let stays = |vrf: &VrfName| self.vrfs.contains(vrf) && has_default_route(host, vrf);
        let is_needed = protected.host_links.outlast_a_crash(stays)
            || self.vrfs.iter().any(|vrf| is_device(host, vrf));
        let failure = protected.host_links.weakness();
        for (port, name) in protected.ports.listed() {
            let circuits = BTreeSet::from_iter(protected.fib.circuits(port));
            let families = [
                (Frames::Ipv4, libc::NFPROTO_IPV4),
                (Frames::Ipv6, libc::NFPROTO_IPV6),
            ];
            let returned = families
                .into_iter()
                .filter(|it| protected.fib.has_inlet(port, it.0));
            let returned = Vec::from_iter(returned.map(|(_, family)| family));
            if (!circuits.is_empty() || !returned.is_empty())
                && let Ok((vrf, link)) = host.link(name, &VrfName::default())
                && let Ok(place) = host.place(vrf)
            {
                let plan = plans.entry(place.namespace).or_default();
                (plan.returns).extend(returned.iter().map(|family| (link.name.clone(), *family)));
                if !circuits.is_empty() {
                    plan.circuits
                        .insert((link.name.clone(), link.ifindex), circuits);
                }
            }
        }
        if !protected.edge.is_empty() {
            plans.entry(own).or_default().edge = protected.edge.clone();
        }
        if is_needed || !plans.is_empty() {
            plans.entry(own).or_default();
        }
        let refusal = self.sync(host, plans).err();
        self.is_missing = refusal.is_some();
        let failure = (refusal.map(|why| why.to_string()).or(failure)).map(|why| {
            format!("cannot keep VPN traffic from the kernel in case of a crash: {why}")
        });
        if let Some(why) = failure.as_ref().filter(|_| failure != self.failure) {
            tracing::warn!("{why}");
        }
        self.failure = failure;
    }

    /// Removes those of an earlier run's tables and policy rules that this one has not taken over.
    pub fn clear_old(&self, host: &Host) {
        clear(host, |id| self.tables.contains_key(&id));
        if self.rules.is_none() {
            drop(Connection::open(libc::NETLINK_ROUTE).map(Rules));
        }
    }
}

impl FastPath {
    /// Whether a fast path has crashed here, and its fail-closed rules stand.
    pub fn has_left_a_fence() -> bool {
        let connection = Connection::open(libc::NETLINK_NETFILTER);
        connection.is_ok_and(|mut it| has_table(&mut it, libc::NFPROTO_INET))
    }

    /// Removes what a crash has left, but for the policy rules for VRFs, which are the kernel back
    /// end's too.
    pub fn remove_all(host: &Host) {
        clear(host, |_| false);
        host_links::remove_abandoned(host);
    }
}

fn clear(host: &Host, keeps_tables: impl Fn(NamespaceId) -> bool) {
    for namespace in host.namespaces().filter(|it| !keeps_tables(it.id())) {
        drop(Tables::open(namespace));
    }
    filters::sweep();
}
