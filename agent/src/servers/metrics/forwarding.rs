//! The data plane's metrics: interfaces, workers, SIDs, routes and drops.

use super::page::Page;
use super::services::counts_headends;
use crate::model::report::{Origin, Sid, Status, Summary};

pub fn add(page: &mut Page, summary: &Summary) {
    add_interfaces(page, &summary.status);
    add_forwarding(page, summary);
}

fn add_interfaces(page: &mut Page, status: &Status) {
    let interfaces = || status.interfaces.iter().map(|i| ([i.name.to_string()], i));
    page.objects.gauge(
        (
            "interface_attached",
            "Whether the data plane serves the interface.",
        ),
        ["interface"],
        interfaces().map(|(name, interface)| (name, interface.problem.is_none())),
    );
    page.objects.traffic(
        (
            "interface_received",
            "that the data plane took from the interface",
        ),
        ["interface"],
        interfaces().map(|(name, interface)| (name, interface.received)),
    );
    page.objects.traffic(
        (
            "interface_sent",
            "that the data plane sent on the interface",
        ),
        ["interface"],
        interfaces().map(|(name, interface)| (name, interface.sent)),
    );
    let workers = status.workers.iter().enumerate();
    page.objects.traffic(
        ("worker_received", "that the forwarding thread received"),
        ["worker"],
        workers.map(|(index, traffic)| ([index.to_string()], *traffic)),
    );
}

fn add_forwarding(page: &mut Page, summary: &Summary) {
    let locators = summary.locators.iter();
    page.objects.gauge(
        ("locator_up", "Whether the locator is known and usable."),
        ["locator"],
        locators.map(|locator| ([locator.name.clone()], locator.problem.is_none())),
    );
    let installed = summary.sids.iter().filter(|sid| sid.installed);
    let count = installed.clone().count();
    page.fixed.gauge(
        ("sids", "Local SIDs, by whether they are installed."),
        ["state"],
        [
            ("installed", count),
            ("not-installed", summary.sids.len() - count),
        ]
        .map(|(state, count)| ([state.to_owned()], count)),
    );
    // Linux counts only at SIDs that ask for it, as srv6d's own do.
    let is_foreign = |sid: &&Sid| matches!(sid.owner, Origin::Frr | Origin::Kernel);
    let counted = installed.filter(|sid| counts_headends(summary) || !is_foreign(sid));
    page.objects.traffic(
        ("sid", "that the local SID processed successfully"),
        ["sid", "behavior", "vrf"],
        counted.filter_map(|sid| {
            let vrf = sid.vrf.as_ref().map(ToString::to_string);
            let labels = [sid.label()?, sid.behavior.clone(), vrf.unwrap_or_default()];
            Some((labels, sid.traffic))
        }),
    );
    let counts = summary.route_counts.iter();
    page.objects.gauge(
        (
            "routes",
            "Prefixes that are configured, or imported with a usable path.",
        ),
        ["vrf", "origin"],
        counts.map(|(vrf, origin, count)| ([vrf.to_string(), origin.to_string()], *count)),
    );
    let encapsulated = summary.encapsulated.iter();
    page.objects.traffic(
        ("encapsulated", "that routes of the VRF steered into SRv6"),
        ["vrf"],
        encapsulated.map(|(vrf, traffic)| ([vrf.to_string()], *traffic)),
    );
    let drops = summary.drops.iter();
    page.fixed.counter(
        (
            "dropped_packets_total",
            "Packets that the data plane dropped.",
        ),
        ["reason"],
        drops.map(|drop| ([drop.reason.clone()], drop.packets)),
    );
}
