//! Every behaviour with every flavour, on header chains that no headend would send. What sound
//! packets become is checked against the RFCs in topotests/dataplane/behaviors.

use std::net::Ipv6Addr;
use std::num::NonZeroU16;

use dataplane_model::{
    Csid, CsidFlavor, Flavors, HmacAlgorithm, HmacFormat, HmacKey, HmacPolicy, HmacSecret, KeyId,
    TableFreeLayout,
};
use packet_engine::{
    Domain, Encapsulation, Endpoint, Hop, Hops, Insertion, Key, TableFreePorts, Update,
};
use proptest::prelude::*;
use proptest::sample::select;

use crate::properties::config;
use crate::support::*;

pub const BLOCK: &str = "fc00:0:7::/48";
const IN_BLOCK: u128 = 0xfc00_0000_0007 << 80;
const INSERTED: u128 = 0xfc00_0000_0008 << 80;

pub fn key(format: HmacFormat) -> Key {
    let key = HmacKey {
        algorithm: HmacAlgorithm::Sha1,
        format,
        secret: HmacSecret::new(b"secret").unwrap(),
    };
    Key::new(KeyId::MIN, &key)
}

pub fn endpoint(router: &mut Router, kind: u8) -> Endpoint {
    let only = |hop| Hops {
        hops: [(hop, NonZeroU16::MIN)].into(),
        mtu: None,
    };
    let ports = TableFreePorts::new(TableFreeLayout::new(0, 16).unwrap(), [(0, TABLE_FREE_PORT)]);
    match kind {
        0 => Endpoint::End,
        1 => Endpoint::X(only(gateway(CORE2))),
        2 => Endpoint::T(RED),
        3 => Endpoint::Dx4(DEFAULT, only(gateway(CORE2))),
        4 => Endpoint::Dx6(DEFAULT, only(gateway(CORE2))),
        5 => Endpoint::Dt46(DEFAULT),
        6 => Endpoint::B6(only(router.tunnel(&[FAR_SID], false))),
        7 => Endpoint::B6(only(router.tunnel(&["fc00:0:7::", "fc00:0:7::"], true))),
        _ => Endpoint::TableFree(ports),
    }
}

fn any_flavors() -> impl Strategy<Value = Flavors> {
    let flavor = select(&[CsidFlavor::Next, CsidFlavor::Replace][..]);
    let csid = (flavor, select(&[8, 32, 48, 88][..]), select(&[16, 32][..]));
    let csid = csid.prop_map(|(flavor, block, bits)| Csid::new(flavor, block, bits).unwrap());
    (any::<[bool; 3]>(), proptest::option::of(csid)).prop_map(|([psp, usp, usd], csid)| Flavors {
        psp,
        usp,
        usd,
        csid,
    })
}

/// The SID itself with any argument, an address that leads to an insertion, another router, or noise.
fn any_segment() -> impl Strategy<Value = [u8; 16]> {
    let far = FAR_SID.parse::<Ipv6Addr>().unwrap().to_bits();
    let argument = prop_oneof![
        Just(0),
        0..8_u128,
        any::<u128>().prop_map(|bits| bits >> 48)
    ];
    let own = argument.prop_map(|argument| IN_BLOCK | argument);
    prop_oneof![3 => own, 1 => Just(INSERTED), 1 => Just(far), 1 => any::<u128>()]
        .prop_map(u128::to_be_bytes)
}

/// An extension header's protocol number, and its bytes after the next-header field.
fn any_header() -> impl Strategy<Value = (u8, Vec<u8>)> {
    let hmac = [&[5, 38, 0x80, 0, 0, 0, 0, 1][..], &[0; 32]].concat();
    let tlvs = prop_oneof![
        4 => Just(Vec::new()),
        1 => Just(hmac),
        1 => proptest::collection::vec(0..8_u8, 8),
    ];
    let segments = proptest::collection::vec(any_segment(), 0..4);
    let srh = (segments, 0..4_u8, select(&[0, 0, 0, 0, 1, 255][..]), tlvs).prop_map(
        |(segments, left, error, tlvs)| {
            let body = [segments.as_flattened(), &tlvs].concat();
            let last = (segments.len() as u8).wrapping_sub(1).wrapping_add(error);
            (
                ROUTING,
                [&[(body.len() / 8) as u8, 4, left, last, 0, 0, 0][..], &body].concat(),
            )
        },
    );
    let other =
        select(&[HOP_BY_HOP, OPTIONS, FRAGMENT, ROUTING][..]).prop_map(|kind| (kind, vec![0; 7]));
    prop_oneof![4 => srh, 1 => other]
}

pub fn any_packet() -> impl Strategy<Value = Vec<u8>> {
    let payloads = vec![
        (4, INBOUND[0].small()),
        (4, INBOUND[0].fragment(0).sized(1450)),
        (41, INBOUND[1].small()),
        (
            41,
            from_core("fc00:0:7::").tunnel(1, &["fc00:0:7::", FAR_SID], &INBOUND[1].sized(1300)),
        ),
        (
            58,
            from_core("fc00:0:7::").icmp(128, 0, 0, &[])[40..].to_vec(),
        ),
        (UDP, data(20)),
        (143, frame(CORE, &INBOUND[0].small())),
    ];
    let headers = proptest::collection::vec(any_header(), 0..4);
    (
        any_segment(),
        select(&[1, 2, 64][..]),
        headers,
        select(payloads),
    )
        .prop_map(|(to, hops, headers, payload)| {
            let (protocol, bytes) = headers
                .into_iter()
                .fold(payload, |(next, inner), (kind, header)| {
                    (kind, [&[next][..], &header, &inner].concat())
                });
            let mut packet = from_core(END).hops(hops).carry(protocol, &bytes);
            packet[24..40].copy_from_slice(&to);
            packet
        })
}

fn router(kind: u8, flavors: Flavors, format: HmacFormat) -> Router {
    let mut router = Router::new();
    let endpoint = endpoint(&mut router, kind);
    router.flavored_sid(BLOCK, endpoint, flavors);
    let segments = Ipv6Addr::from_bits(IN_BLOCK).into();
    router.route(
        DEFAULT,
        &["fc00:0:8::/48"],
        Hop::Insert(Insertion::new(&segments, Some(key(format)))),
    );
    router.apply(Update::Domain(Domain {
        blocks: [].into(),
        keys: [key(format)].into(),
    }));
    router
}

fn any_format() -> impl Strategy<Value = HmacFormat> {
    select(&[HmacFormat::Linux, HmacFormat::Rfc8754][..])
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_packet_for_a_sid_leaves_whole_or_is_counted_once(
        kind in 0..9_u8, flavors in any_flavors(), format in any_format(), ignores: bool, packet in any_packet(),
    ) {
        let mut router = router(kind, flavors, format);
        router.port(CORE, |port| port.policy.hmac = if ignores { HmacPolicy::Ignore } else { HmacPolicy::Verify });
        let outcome = router.receive(CORE, &packet);
        prop_assert!(outcome.drops.len() <= 1 && outcome.sent.iter().all(|sent| sent.1.len() <= 1500));
        prop_assert!(packet[24] >= 0xfe || !outcome.sent.is_empty() || !outcome.drops.is_empty());
    }

    #[test]
    fn without_the_key_or_from_outside_no_packet_is_processed(
        kind in 0..9_u8, flavors in any_flavors(), format in any_format(), external: bool, mut packet in any_packet(),
    ) {
        let mut router = router(kind, flavors, format);
        router.port(CORE, |port| match external {
            true => port.policy.external = true,
            false => port.policy.hmac = HmacPolicy::Require,
        });
        packet[24..30].copy_from_slice(&IN_BLOCK.to_be_bytes()[..6]);
        prop_assert_eq!(router.receive(CORE, &packet).drops.len(), 1);
        prop_assert_eq!(router.processed(BLOCK), (0, 0));
    }
}

#[test]
fn an_rfc_8754_hmac_covers_a_plain_sid_at_the_end_of_a_container_and_no_other() {
    let (mut router, key) = (Router::new(), key(HmacFormat::Rfc8754));
    let sid = |text: &str| text.parse::<Ipv6Addr>().unwrap();
    // Router 9 and then DT46, in the block fc00::/32.
    let container = sid("fc00:0:9:1:d46::").into();
    let signed = Encapsulation::new(
        &container,
        false,
        Default::default(),
        Some((&key, sid(SOURCE))),
    );
    router.route(RED, &["10.2.0.0/16"], Hop::Encapsulate(signed));
    let blocks = ["fc00::/32".parse().unwrap()].into();
    router.apply(Update::Domain(Domain {
        blocks,
        keys: [key].into(),
    }));
    let mut packet = router.receive(RED_PORT, &OUTBOUND[0].small()).on(CORE);

    packet[24..40].copy_from_slice(&sid(DT46).octets());
    router.receive(CORE, &packet);
    assert_eq!(router.processed(DT46).0, 1);
    packet[24..40].copy_from_slice(&sid(BLUE_DT46).octets());
    router.receive(CORE, &packet).dropped(Why::HmacFailed);
}
