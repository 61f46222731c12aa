//! The metrics of SR policies and VPNs.

use std::collections::BTreeMap;

use super::page::Page;
use crate::model::report::{Policy, PolicyList, Summary, Traffic};

pub fn add(page: &mut Page, summary: &Summary) {
    add_policies(page, summary);
    add_lists(page, summary);
    add_vpns(page, summary);
    add_lines(page, summary);
}

/// Linux counts nothing at a headend. A series that stayed at zero would say that nothing passes.
pub(super) fn counts_headends(summary: &Summary) -> bool {
    !summary.status.forwards_in_kernel()
}

fn add_policies(page: &mut Page, summary: &Summary) {
    let policies = || summary.policies.iter().map(|it| ([it.name.clone()], it));
    page.objects.gauge(
        (
            "policy_up",
            "Whether the SR policy has a valid candidate path.",
        ),
        ["policy"],
        policies().map(|(name, policy)| (name, policy.up)),
    );
    page.objects.gauge(
        (
            "policy_active_preference",
            "The preference of the active candidate path.",
        ),
        ["policy"],
        policies().filter_map(|(name, policy)| Some((name, policy.active_preference?))),
    );
    page.objects.gauge(
        (
            "policy_active_lists",
            "Segment lists that carry the policy's traffic.",
        ),
        ["policy"],
        policies().map(|(name, policy)| (name, policy.active_lists().count())),
    );
    page.objects.counter(
        (
            "policy_path_changes_total",
            "Changes of the active candidate path.",
        ),
        ["policy"],
        policies().map(|(name, policy)| (name, policy.path_changes)),
    );
    let counted = policies().filter(|_| counts_headends(summary));
    page.objects.traffic(
        ("policy", "steered into the SR policy"),
        ["policy"],
        counted.map(|(name, policy)| (name, policy.traffic)),
    );
}

fn add_lists(page: &mut Page, summary: &Summary) {
    let lists = Vec::from_iter(summary.policies.iter().flat_map(distinct_lists));
    page.objects.gauge(
        (
            "segment_list_active",
            "Whether the segment list carries its policy's traffic.",
        ),
        ["policy", "segments"],
        lists
            .iter()
            .map(|(labels, (active, _))| (labels.clone(), *active)),
    );
    let counted = lists.into_iter().filter(|_| counts_headends(summary));
    page.objects.traffic(
        ("segment_list", "sent along the policy's segment list"),
        ["policy", "segments"],
        counted.map(|(labels, (_, traffic))| (labels, traffic)),
    );
}

/// Whether each list is active, and its traffic. Candidates that have the same list share a count.
fn distinct_lists(policy: &Policy) -> BTreeMap<[String; 2], (bool, Traffic)> {
    let entry = |list: &PolicyList, active| {
        let segments = Vec::from_iter(list.segments.as_slice().iter().map(ToString::to_string));
        (
            [policy.name.clone(), segments.join(",")],
            (active, list.traffic),
        )
    };
    let all = policy.candidates.iter().flat_map(|it| &it.lists);
    let mut lists = BTreeMap::from_iter(all.map(|list| entry(list, false)));
    lists.extend(policy.active_lists().map(|list| entry(list, true)));
    lists
}

fn add_vpns(page: &mut Page, summary: &Summary) {
    let vpns = || summary.vpns.iter().map(|vpn| ([vpn.vrf.to_string()], vpn));
    page.objects.gauge(
        ("vpn_up", "Whether the VPN's SIDs are installed."),
        ["vrf"],
        vpns().map(|(vrf, vpn)| (vrf, vpn.problem.is_none())),
    );
    page.objects.gauge(
        (
            "vpn_exported_routes",
            "Prefixes of the VRF that are advertised.",
        ),
        ["vrf"],
        vpns().map(|(vrf, vpn)| (vrf, vpn.exported)),
    );
    let sids = summary.sids.iter().filter(|it| it.installed);
    let sids = BTreeMap::from_iter(sids.filter_map(|it| Some((it.sid?, it.traffic))));
    page.objects.traffic(
        ("vpn_decapsulated", "that arrived by the VPN's SIDs"),
        ["vrf"],
        vpns().map(|(vrf, vpn)| {
            // End.DT46 serves both families.
            let ipv6 = vpn.sid_ipv6.filter(|_| vpn.sid_ipv6 != vpn.sid_ipv4);
            let own = vpn.sid_ipv4.into_iter().chain(ipv6);
            (vrf, own.filter_map(|sid| sids.get(&sid).copied()).sum())
        }),
    );
}

fn add_lines(page: &mut Page, summary: &Summary) {
    let lines = || summary.lines.iter().map(|it| ([it.name.clone()], it));
    page.objects.gauge(
        ("l2vpn_up", "Whether the Ethernet line is up."),
        ["l2vpn"],
        lines().map(|(name, line)| (name, line.up)),
    );
    let counted = || lines().filter(|_| counts_headends(summary));
    page.objects.traffic(
        (
            "l2vpn_encapsulated",
            "that the line took from its circuit into the core",
        ),
        ["l2vpn"],
        counted().map(|(name, line)| (name, line.encapsulated)),
    );
    page.objects.traffic(
        (
            "l2vpn_decapsulated",
            "that the line delivered to its circuit",
        ),
        ["l2vpn"],
        counted().map(|(name, line)| (name, line.delivered)),
    );
}
