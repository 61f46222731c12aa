//! The metrics of the sessions with BGP neighbours and with zebra.

use bgp_srv6::{MessageCounts, NeighborStatus};

use super::page::Page;
use crate::model::report::{Fpm, Frr, Neighbor};

/// `statuses` lacks the neighbours that the speaker does not have yet, for want of a router id.
pub fn add_bgp(page: &mut Page, neighbors: &[Neighbor], statuses: &[NeighborStatus]) {
    let page = &mut page.objects;
    let neighbors = || neighbors.iter().map(|n| ([n.address.to_string()], n));
    page.gauge(
        (
            "bgp_neighbor_established",
            "Whether the BGP session is established.",
        ),
        ["neighbor"],
        neighbors().map(|(address, neighbor)| (address, neighbor.state == "established")),
    );
    page.gauge(
        (
            "bgp_neighbor_received_prefixes",
            "Prefixes now held from the neighbor.",
        ),
        ["neighbor"],
        neighbors().map(|(address, neighbor)| (address, neighbor.prefixes_received)),
    );
    page.gauge(
        (
            "bgp_neighbor_sent_prefixes",
            "Prefixes now advertised to the neighbor.",
        ),
        ["neighbor"],
        neighbors().map(|(address, neighbor)| (address, neighbor.prefixes_sent)),
    );

    let statuses = || statuses.iter().map(|it| (it.address.to_string(), it));
    page.gauge(
        (
            "bgp_neighbor_state",
            "The session's state, from 1 for Idle to 6 for Established.",
        ),
        ["neighbor"],
        statuses().map(|(address, it)| ([address], it.state as u8)),
    );
    page.counter(
        (
            "bgp_neighbor_sessions_total",
            "Times that the session came up.",
        ),
        ["neighbor"],
        statuses().map(|(address, it)| ([address], it.counters.established)),
    );
    page.counter(
        (
            "bgp_neighbor_received_messages_total",
            "BGP messages received.",
        ),
        ["neighbor", "type"],
        statuses().flat_map(|(address, it)| by_type(&address, it.counters.received)),
    );
    page.counter(
        ("bgp_neighbor_sent_messages_total", "BGP messages sent."),
        ["neighbor", "type"],
        statuses().flat_map(|(address, it)| by_type(&address, it.counters.sent)),
    );
    page.counter(
        (
            "bgp_neighbor_update_errors_total",
            "Faults in UPDATEs that the session survived.",
        ),
        ["neighbor", "action"],
        statuses().flat_map(|(address, it)| {
            [
                ("treat-as-withdraw", it.counters.treated_as_withdraw),
                ("attribute-discard", it.counters.attributes_discarded),
            ]
            .map(|(action, count)| ([address.clone(), action.to_owned()], count))
        }),
    );
}

fn by_type(neighbor: &str, counts: MessageCounts) -> [([String; 2], u64); 5] {
    [
        ("open", counts.open),
        ("update", counts.update),
        ("notification", counts.notification),
        ("keepalive", counts.keepalive),
        ("route-refresh", counts.route_refresh),
    ]
    .map(|(kind, count)| ([neighbor.to_owned(), kind.to_owned()], count))
}

pub fn add_frr(page: &mut Page, frr: &Frr, zebra: Option<&zapi::Status>) {
    if frr.enabled {
        let about = ("frr_connected", "Whether the session with zebra is up.");
        page.fixed.single(about, frr.connected);
    }
    if let Some(zebra) = zebra {
        add_zapi(page, zebra);
    }
    if let Some(fpm) = &frr.fpm {
        add_fpm(page, fpm);
    }
}

fn add_zapi(page: &mut Page, zebra: &zapi::Status) {
    use zapi::State::{Connected, Connecting, Settling};

    let (page, counters) = (&mut page.fixed, zebra.counters);
    page.gauge(
        (
            "zapi_state",
            "1 for the state that the session with zebra is in.",
        ),
        ["state"],
        [Connecting, Settling, Connected].map(|it| ([it.name().to_owned()], it == zebra.state)),
    );
    page.gauge(
        (
            "frr_info",
            "The release of the zebra that srv6d is connected to.",
        ),
        ["version"],
        zebra.zebra.iter().map(|it| ([it.version.to_string()], 1)),
    );
    page.total(
        ("zapi_sessions_total", "Sessions that zebra accepted."),
        counters.connects,
    );
    page.total(
        ("zapi_received_messages_total", "ZAPI messages received."),
        counters.messages_received,
    );
    page.total(
        ("zapi_sent_messages_total", "ZAPI messages sent."),
        counters.messages_sent,
    );
    page.counter(
        ("zapi_errors_total", "Faults in talking to zebra."),
        ["kind"],
        [
            ("connect", counters.connect_failures),
            ("malformed", counters.malformed),
            ("rejected", counters.rejected),
            ("vty", counters.vty_errors),
        ]
        .map(|(kind, count)| ([kind.to_owned()], count)),
    );
}

fn add_fpm(page: &mut Page, fpm: &Fpm) {
    let page = &mut page.fixed;
    page.single(
        ("fpm_connected", "Whether zebra's FPM stream is connected."),
        fpm.connected,
    );
    page.single(
        ("fpm_routes", "Routes held from the FPM stream."),
        fpm.routes,
    );
    page.single(
        (
            "fpm_stale_routes",
            "Those that the present stream has not repeated.",
        ),
        fpm.stale,
    );
    page.total(
        ("fpm_received_messages_total", "FPM messages received."),
        fpm.messages,
    );
    page.counter(
        ("fpm_errors_total", "Faults on the FPM listener."),
        ["kind"],
        [
            ("malformed", fpm.malformed),
            ("refused", fpm.refused_connections),
        ]
        .map(|(kind, count)| ([kind.to_owned()], count)),
    );
}
