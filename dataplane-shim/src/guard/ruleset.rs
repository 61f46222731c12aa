//! A [`Policy`] as nftables sets and rules.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::sets::{DESTINATION_AT, Name, SOURCE_AT};
use super::{COUNTERS, EXTERNAL, Policy, SID_SOURCE, SPOOFED, UNLISTED, named};
use crate::netlink::nftables::{Rule, Set, Transaction};

const GUARD: &str = "guard";
const HOST: &str = "host";
const FORWARD: &str = "forward";
const UNCOVERED: &str = "uncovered";
const CHAINS: [(&str, Option<i32>); 4] = [
    (UNCOVERED, None),
    (GUARD, Some(libc::NF_INET_PRE_ROUTING)),
    (HOST, Some(libc::NF_INET_LOCAL_IN)),
    (FORWARD, Some(libc::NF_INET_FORWARD)),
];

const OUTER: i32 = libc::NFT_PAYLOAD_NETWORK_HEADER;
/// To nftables, the packet in a tunnel is the transport header.
const INNER: i32 = libc::NFT_PAYLOAD_TRANSPORT_HEADER;
const NEXT_HEADER_AT: u32 = 6;
const PAYLOAD_AT: u32 = 40;
const ETHERNET: i32 = 143;

/// The tests of a rule that is being made, and the sets that they name.
#[derive(Clone, Default)]
struct Match {
    rule: Rule,
    sets: Vec<(Name, bool)>,
}

impl From<Rule> for Match {
    fn from(rule: Rule) -> Self {
        let sets = Vec::new();
        Self { rule, sets }
    }
}

impl Match {
    fn and(mut self, test: impl FnOnce(Rule) -> Rule) -> Self {
        self.rule = test(self.rule);
        self
    }

    fn inside(mut self, set: Name) -> Self {
        self.sets.push((set, true));
        self.and(|rule| rule.in_set(set.as_str()))
    }

    fn outside(mut self, set: Name) -> Self {
        self.sets.push((set, false));
        self.and(|rule| rule.not_in_set(set.as_str()))
    }

    fn link(self) -> Self {
        self.and(|rule| rule.meta(libc::NFT_META_IIFNAME))
    }

    fn source(self, header: i32) -> Self {
        self.and(|rule| rule.payload(header, SOURCE_AT, 16))
    }

    fn destination(self, header: i32) -> Self {
        self.and(|rule| rule.payload(header, DESTINATION_AT, 16))
    }

    fn last_segment(self) -> Self {
        self.and(|rule| rule.extension(libc::IPPROTO_ROUTING, 8, 16))
    }

    fn has_segment_left(self) -> Self {
        self.and(|rule| (rule.extension(libc::IPPROTO_ROUTING, 3, 1)).differs_from(&[0]))
    }

    fn carries(self, protocol: i32) -> Self {
        self.and(|rule| rule.meta(libc::NFT_META_L4PROTO).equals(&[protocol as u8]))
    }

    fn inner_byte(self, at: u32, value: i32) -> Self {
        self.and(|rule| rule.payload(INNER, at, 1).equals(&[value as u8]))
    }

    fn drop(self, counter: &str) -> Self {
        self.and(|rule| rule.count(counter).drop())
    }
}

fn any() -> Match {
    Match::default()
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ruleset {
    sets: BTreeMap<Name, Set>,
    chains: BTreeMap<&'static str, Vec<Rule>>,
}

struct Compiler<'a> {
    policy: &'a Policy,
    /// Each is made when a rule first asks for it.
    sets: BTreeMap<Name, Set>,
    used: BTreeSet<Name>,
    chains: BTreeMap<&'static str, Vec<Rule>>,
}

impl From<&Policy> for Ruleset {
    fn from(policy: &Policy) -> Self {
        let mut compiler = Compiler {
            policy,
            sets: BTreeMap::new(),
            used: BTreeSet::new(),
            chains: BTreeMap::new(),
        };
        compiler.leave_shared_addresses_to_the_engine();
        compiler.close_the_edge();
        if policy.sid_sources.is_some() || !policy.services.is_empty() || !policy.shared.is_empty()
        {
            compiler.add(GUARD, any().link().inside(Name::VrfLinks).and(Rule::accept));
        }
        compiler.divert_shared_addresses();
        compiler.check_sources();
        compiler.check_what_services_uncover();
        if let Some((device, _)) = &policy.host_only {
            let rule = Match::from(named(libc::NFT_META_OIFNAME, device));
            let rule = rule.destination(OUTER).inside(Name::HostOnly);
            compiler.add(FORWARD, rule.drop(UNLISTED));
        }
        let Compiler {
            mut sets,
            used,
            chains,
            ..
        } = compiler;
        sets.retain(|name, _| used.contains(name));
        Self { sets, chains }
    }
}

/// The packets for a shared address that are its SID's. `to` tests for the address.
fn for_the_sid(to: impl Fn(Name) -> Match, tunnels: bool) -> impl Iterator<Item = Match> {
    let protocols = [libc::IPPROTO_IPIP, libc::IPPROTO_IPV6, ETHERNET];
    let all = protocols.map(|protocol| to(Name::SharedTunnels).carries(protocol));
    std::iter::once(to(Name::Shared).has_segment_left())
        .chain(all.into_iter().filter(move |_| tunnels))
}

impl Compiler<'_> {
    /// Leaves out a rule that could match nothing.
    fn add(&mut self, chain: &'static str, Match { rule, sets }: Match) {
        for (name, must_hold_it) in &sets {
            let set = (self.sets.entry(*name)).or_insert_with(|| name.set(self.policy));
            if *must_hold_it && set.is_empty() {
                return;
            }
        }
        self.used.extend(sets.into_iter().map(|(name, _)| name));
        self.chains.entry(chain).or_default().push(rule);
    }

    fn leave_shared_addresses_to_the_engine(&mut self) {
        let to = |set| {
            (any().destination(OUTER).inside(set))
                .link()
                .inside(Name::Ports)
        };
        for copy in for_the_sid(to, true) {
            self.add(GUARD, copy.and(Rule::drop));
        }
    }

    /// RFC 8754, section 5.1, the first step.
    fn close_the_edge(&mut self) {
        const NFT_META_IIFKIND: i32 = 26;
        if let Some(source) = self.policy.source {
            let rule = Match::from(named(NFT_META_IIFKIND, "vrf")).source(OUTER);
            let rule = rule.and(|rule| rule.within(IpAddr::V6(source).into()));
            self.add(GUARD, rule.drop(SPOOFED));
        }
        let external = any().link().inside(Name::External);
        let inwards = external.clone().destination(OUTER).inside(Name::Protected);
        self.add(GUARD, inwards.drop(EXTERNAL));
        // With `seg6_enabled`, each of the host's addresses is an End, whose next segment passes no
        // prerouting hook. Any routing header counts, since a spent one may have an SRH behind it.
        let routed = external.and(|rule| rule.has_extension(libc::IPPROTO_ROUTING));
        self.add(HOST, routed.drop(EXTERNAL));

        let mut covered = (any().link().inside(Name::Customers))
            .destination(OUTER)
            .inside(Name::Blocks);
        if self.policy.customers.values().any(|own| !own.is_empty()) {
            let key = |rule: Rule| rule.second_payload(OUTER, DESTINATION_AT, 16);
            covered = covered.link().and(key).outside(Name::OwnRoutes);
        }
        self.add(GUARD, covered.drop(EXTERNAL));
    }

    /// Linux takes a packet for its own address before any SID could. The SID's work does not
    /// depend on the address, and leaves no trace of it.
    fn divert_shared_addresses(&mut self) {
        if self.policy.ports.is_some() {
            for unlisted in for_the_sid(|set| any().destination(OUTER).inside(set), true) {
                self.add(GUARD, unlisted.drop(UNLISTED));
            }
            return;
        }
        for (address, shared) in &self.policy.shared {
            let to = |_| (any().destination(OUTER)).and(|rule| rule.equals(&address.octets()));
            for taken in for_the_sid(to, shared.decapsulates) {
                let alias = taken.and(|rule| rule.value(&shared.alias().octets()));
                let rule = alias.and(|rule| rule.set_payload(OUTER, DESTINATION_AT, 16, None));
                self.add(GUARD, rule);
            }
        }
    }

    /// The second step.
    fn check_sources(&mut self) {
        if self.policy.sid_sources.is_some() {
            let stranger = any().source(OUTER).outside(Name::Inside);
            let rule = stranger
                .destination(OUTER)
                .inside(Name::Sids)
                .outside(Name::Addresses);
            self.add(GUARD, rule.drop(SID_SOURCE));
        }
    }

    /// Linux shows no hook the packet that such a SID takes out, so it is judged while it is inside.
    fn check_what_services_uncover(&mut self) {
        if self.policy.services.is_empty() {
            return;
        }
        let ends_at = |set| {
            let direct = any().destination(OUTER).inside(set);
            let after_another = any().last_segment().inside(set);
            [direct, after_another.destination(OUTER).inside(Name::Sids)]
        };
        for tunnel in ends_at(Name::Services) {
            let tunnel = tunnel.carries(libc::IPPROTO_IPV6);
            self.add(GUARD, tunnel.and(|rule| rule.goto(UNCOVERED)));
        }
        for tunnel in ends_at(Name::TunnelEnds) {
            let nested = tunnel.source(INNER).inside(Name::InnerInside);
            self.add(UNCOVERED, nested.and(Rule::accept));
        }
        let to = |set| any().destination(INNER).inside(set);
        self.add(
            UNCOVERED,
            to(Name::InnerProtected).outside(Name::Exits).drop(EXTERNAL),
        );
        self.add(UNCOVERED, to(Name::UnderExits).drop(EXTERNAL));
        // As for an external link; but here the chain cannot be followed to a routing header.
        for header in [
            libc::IPPROTO_HOPOPTS,
            libc::IPPROTO_DSTOPTS,
            libc::IPPROTO_ROUTING,
        ] {
            let first = to(Name::InnerAddresses).inner_byte(NEXT_HEADER_AT, header);
            self.add(UNCOVERED, first.drop(EXTERNAL));
            let fragment =
                to(Name::InnerAddresses).inner_byte(NEXT_HEADER_AT, libc::IPPROTO_FRAGMENT);
            self.add(
                UNCOVERED,
                fragment.inner_byte(PAYLOAD_AT, header).drop(EXTERNAL),
            );
        }
    }
}

impl Ruleset {
    pub fn is_empty(&self) -> bool {
        self.chains.is_empty()
    }

    pub(super) fn set_mut(&mut self, name: Name) -> Option<&mut Set> {
        self.sets.get_mut(&name)
    }

    /// Writes it into a table that has `known`, or else anything. Each rule begins with `first`.
    pub fn write(
        &self,
        table: &mut Transaction<'_>,
        priority: i32,
        first: &Rule,
        known: Option<&Self>,
    ) {
        for counter in COUNTERS {
            table.create_counter(counter);
        }
        for (name, set) in &self.sets {
            if known.and_then(|known| known.sets.get(name)) != Some(set) {
                table.write_set(name.as_str(), set);
            }
        }
        for (name, hook) in CHAINS {
            match hook {
                Some(hook) => table.create_hook(name, hook, priority, None),
                None => table.create_chain(name),
            }
            let rules = self.chains.get(name).into_iter().flatten();
            table.replace_rules(name, rules.map(|rule| first.clone().followed_by(rule)));
        }
        let old = known.into_iter().flat_map(|known| known.sets.keys());
        for name in old.filter(|name| !self.sets.contains_key(*name)) {
            table.delete_set(name.as_str());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use ipnet::Ipv6Net;

    use super::*;

    fn policy(size: u16) -> Policy {
        let sid = |n| Ipv6Net::from(Ipv6Addr::new(0xfc00, 0, 1, n, 0, 0, 0, 0));
        let links = |stem: &str| BTreeSet::from_iter((0..size).map(|n| format!("{stem}{n}")));
        let sids = BTreeSet::from_iter((0..size).map(sid));
        Policy {
            blocks: ["fc00::/32".parse().unwrap()].into(),
            sid_sources: Some(sids.clone()),
            external: links("out"),
            customers: (links("cust").into_iter().map(|it| (it, vec![sid(1)]))).collect(),
            vrf_links: links("cust"),
            services: sids.clone(),
            host_only: Some(("srv6d0".to_owned(), sids.iter().copied().collect())),
            sids,
            ..Policy::default()
        }
    }

    #[test]
    fn the_rules_are_the_same_for_any_number_of_sids_and_links() {
        let [few, many] = [2, 20_000].map(|size| Ruleset::from(&policy(size)));
        assert_eq!(few.chains, many.chains);
        assert_ne!(few.sets, many.sets);
    }

    #[test]
    fn a_router_with_nothing_to_guard_has_no_rule() {
        let Policy {
            blocks,
            sids,
            vrf_links,
            ..
        } = policy(2);
        let open = Policy {
            blocks,
            sids,
            vrf_links,
            ..Policy::default()
        };
        assert!(Ruleset::from(&open).is_empty());
    }
}
