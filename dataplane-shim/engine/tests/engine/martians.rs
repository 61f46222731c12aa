//! Addresses that no router may forward (RFC 1812, 5.3.7; RFC 3927, 2.7; RFC 4291, 2.5).

use dataplane_model::Flavors;
use packet_engine::{Action, Endpoint, Hops};

use crate::support::*;

const DX: [&str; 2] = ["fc00:0:1:c4::", "fc00:0:1:c6::"];
const V4: [&str; 8] = [
    "0.0.0.0",
    "0.0.0.1",
    "0.255.255.255",
    "127.0.0.1",
    "169.254.0.0",
    "169.254.255.255",
    "224.0.0.1",
    "255.255.255.255",
];
const V6: [&str; 5] = ["::", "::1", "fe80::2", "febf::2", "ff02::1"];

fn router() -> Router {
    let mut router = Router::new();
    router.neighbor(RED_PORT, "fe80::2", false);
    router.route(RED, &["0.0.0.0/0", "::/0"], gateway(RED_PORT));
    let hops = Hops {
        hops: [(gateway(RED_PORT), 1.try_into().unwrap())].into(),
        mtu: None,
    };
    router.flavored_sid(DX[0], Endpoint::Dx4(RED, hops.clone()), Flavors::default());
    router.flavored_sid(DX[1], Endpoint::Dx6(RED, hops), Flavors::default());
    router
}

fn tunneled(sid: &'static str, header: Ip) -> Vec<u8> {
    from_core(sid).tunnel(0, &[sid], &header.small())
}

#[test]
fn none_passes_a_headend_or_a_decapsulation() {
    let mut router = router();
    for (family, martians) in [&V4[..], &V6].into_iter().enumerate() {
        for martian in martians {
            let outcome = router.receive(RED_PORT, &ip(martian, OUTBOUND[family].to).small());
            outcome.dropped(Why::Martian).silent();
            let good = INBOUND[family];
            for header in [ip(martian, good.to), good.to(martian)] {
                for sid in [DT46, DX[family]] {
                    let outcome = router.receive(CORE, &tunneled(sid, header));
                    outcome.dropped(Why::Martian).silent();
                }
            }
        }
    }
}

#[test]
fn their_neighbours_and_class_e_are_forwarded() {
    let mut router = router();
    for fine in ["1.0.0.0", "169.253.255.255", "169.255.0.0", "240.0.0.1"] {
        for header in [ip(fine, "10.1.0.2"), ip("10.1.0.2", fine)] {
            let sent = router.receive(RED_PORT, &header.small()).on(RED_PORT);
            assert_eq!(sent, header.aged().small());
        }
    }
}

#[test]
fn the_router_itself_may_use_a_link_local_address() {
    let mut router = router();
    router.action(RED, &["169.254.0.1/32"], Action::Local);
    let own = ip("169.254.0.2", "169.254.0.1");
    router.receive(RED_PORT, &own.small()).silent();
    let delivered = router.receive(CORE, &tunneled(DT46, own)).for_kernel(RED);
    assert_eq!(delivered, own.small());
    let outcome = router.receive(CORE, &tunneled(DX[0], own));
    outcome.dropped(Why::Martian).silent();
    let reply = ip("169.254.0.1", OUTBOUND[0].to).small();
    assert!(router.originate(RED, &reply).on(CORE).ends_with(&reply));
}

#[test]
fn no_one_else_may_use_an_ipv4_address_while_it_is_the_routers() {
    let (mut router, own) = (router(), "10.1.0.1");
    let forged = ip(own, OUTBOUND[0].to).small();
    let outcome = router.receive(RED_PORT, &forged);
    outcome.dropped(Why::Martian).silent();
    for to in [own, "10.1.0.2"] {
        let outcome = router.receive(CORE, &tunneled(DT46, ip(own, to)));
        outcome.dropped(Why::Martian).silent();
    }
    router.action(RED, &["10.1.0.1/32"], None);
    router.receive(RED_PORT, &forged).on(CORE);
}
