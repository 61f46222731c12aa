//! Partial checksums and GSO frames, as Linux hands them to a packet socket.

use std::num::NonZeroU16;

use packet_engine::{Offload, PartialChecksum};

use crate::support::*;

pub const MSS: usize = 1000;
const ACK: u8 = 0x10;
/// Wraps within the frame.
const SEQUENCE: u32 = u32::MAX - 1500;

type Tunnel = fn(Ip, &[u8]) -> Vec<u8>;

/// `start` is where the transport header lies in the IP packet.
pub fn offload(start: usize, offset: u16, segment_size: usize) -> Offload {
    let start = 14 + start as u16;
    Offload {
        checksum: Some(PartialChecksum { start, offset }),
        segment_size: NonZeroU16::new(segment_size as u16),
    }
}

/// Takes the checksum of the transport header at `start` back to the pseudo-header's sum.
pub fn unfinished(header: Ip, protocol: u8, start: usize, mut packet: Vec<u8>) -> Vec<u8> {
    let pseudo_header = header.pseudo_header(protocol, packet.len() - start);
    let offset = if protocol == TCP { 16 } else { 6 };
    put(&mut packet, start + offset, sum(&pseudo_header));
    packet
}

fn send(packet: &[u8], offload: Offload) -> Outcome {
    Router::new().receive_frame(CORE2, &frame(CORE2, packet), offload)
}

pub fn tcp(header: Ip, index: usize, data: &[u8]) -> Vec<u8> {
    let sequence = SEQUENCE.wrapping_add((index * MSS) as u32);
    header.carry(TCP, &header.segment(sequence, ACK, data))
}

/// The header of segment `index`: Linux counts the IPv4 identification up.
fn nth(header: Ip, index: usize) -> Ip {
    let id = header.id + index as u16;
    Ip { id, ..header }
}

/// What `build` makes of each piece of `len` bytes of data.
fn pieces(len: usize, build: impl Fn(usize, &[u8]) -> Vec<u8>) -> Vec<Vec<u8>> {
    let data = data(len);
    let pieces = data.chunks(MSS).enumerate();
    pieces.map(|(index, piece)| build(index, piece)).collect()
}

#[test]
fn partial_tcp_and_udp_checksums_are_finished() {
    for header in TRANSIT {
        for data in [data(0), data(333)] {
            let packet = unfinished(header, TCP, header.len(), tcp(header, 0, &data));
            let sent = send(&packet, offload(header.len(), 16, 0)).on(CORE);
            assert_eq!(sent, tcp(header.aged(), 0, &data));

            let packet = unfinished(header, UDP, header.len(), header.udp(1, &data));
            let sent = send(&packet, offload(header.len(), 6, 0)).on(CORE);
            assert_eq!(sent, header.aged().udp(1, &data));
        }
    }
}

#[test]
fn an_unfinished_checksum_is_recognised_without_the_kernels_word() {
    let tunnels: [Tunnel; 5] = [
        |_, inner| inner.into(),
        |outer, inner| outer.tunnel(0, &[FAR_SID], inner),
        |outer, inner| outer.carry(143, &ethernet([2; 6], [4; 6], inner)),
        vxlan_without_checksum,
        gre,
    ];
    for (tunnel, inner) in tunnels.iter().flat_map(|it| INBOUND.map(|ip| (it, ip))) {
        let transports = [
            (TCP, 16, tcp(inner, 0, &data(7))),
            (UDP, 6, inner.udp(1, &data(7))),
        ];
        for (protocol, offset, finished) in transports {
            let guess = |inner: &[u8]| Offload::guess(&frame(CORE, &tunnel(TRANSIT[1], inner)));
            assert_eq!(guess(&finished), Offload::NONE);
            let start = tunnel(TRANSIT[1], &finished).len() - finished.len() + inner.len();
            let begun = unfinished(inner, protocol, inner.len(), finished);
            assert_eq!(guess(&begun), offload(start, offset, 0));
            // A datagram whose own checksum covers these bytes as they are only carries a copy.
            let copy = frame(CORE, &vxlan(TRANSIT[1], &begun));
            assert_eq!(Offload::guess(&copy), Offload::NONE);
        }
    }
    let first = INBOUND[0].fragment(MF);
    let fragment = unfinished(first, UDP, 20, first.udp(1, &data(8)));
    assert_eq!(Offload::guess(&frame(CORE, &fragment)), Offload::NONE);
}

/// Where the guess is that the unfinished checksum lies.
fn guessed(packet: &[u8]) -> Offload {
    Offload::guess(&frame(CORE, packet))
}

/// Each value of the word at `at`, and so each value of any sum over it.
fn with_every_word(packet: &[u8], at: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..=u16::MAX).map(move |word| {
        let mut packet = packet.to_vec();
        put(&mut packet, at, word);
        packet
    })
}

#[test]
fn a_tunnel_without_a_checksum_hides_no_unfinished_one_whatever_it_sums_to() {
    let inner = INBOUND[0];
    let begun = unfinished(inner, TCP, inner.len(), tcp(inner, 0, &data(2)));
    for outer in TRANSIT {
        let packet = vxlan_without_checksum(outer, &begun);
        let expected = offload(packet.len() - begun.len() + inner.len(), 16, 0);
        for packet in with_every_word(&packet, packet.len() - 2) {
            assert_eq!(guessed(&packet), expected, "{packet:02x?}");
        }
    }
}

/// Linux gives a tunnel the checksum that will be right once the inner one is finished.
#[test]
fn a_tunnels_own_checksum_is_not_taken_for_an_unfinished_one_whatever_its_value() {
    let (outer, inner) = (TRANSIT[0], INBOUND[1]);
    let finished = tcp(inner, 0, &data(2));
    let begun = unfinished(inner, TCP, inner.len(), finished.clone());
    let header = ethernet([2; 6], [4; 6], &finished);
    let mut values = std::collections::BTreeSet::new();
    for payload in with_every_word(&[&[8, 0, 0, 0, 0, 0, 42, 0], &header[..]].concat(), 4) {
        let mut packet = outer.udp(1, &payload);
        let at = packet.len() - begun.len();
        packet[at..].copy_from_slice(&begun);
        values.insert([packet[26], packet[27]]);
        assert_eq!(guessed(&packet), offload(at + 40, 16, 0), "{packet:02x?}");
    }
    assert_eq!(values.len(), 65_535);
}

#[test]
fn a_mac_address_that_looks_like_an_ip_header_hides_no_unfinished_checksum() {
    let inner = INBOUND[0];
    let begun = unfinished(inner, TCP, inner.len(), tcp(inner, 0, &data(100)));
    let len = 14 + begun.len() as u8;
    for mac in [[0x46, 0, 0, len, 0, 0], [0x62, 0, 0, 0, 0, len - 40]] {
        let mut packet = vxlan_without_checksum(TRANSIT[1], &begun);
        packet[56..62].copy_from_slice(&mac);
        let start = packet.len() - begun.len() + inner.len();
        assert_eq!(guessed(&packet), offload(start, 16, 0));
    }
}

#[test]
fn a_finished_checksum_of_any_value_stays_right_in_a_frame_with_a_trailer() {
    let (mut router, header) = (Router::new(), TRANSIT[0]);
    for word in 0..=u16::MAX {
        let data = word.to_be_bytes();
        let padded = [frame(CORE2, &header.udp(1, &data)), vec![0xa5; 16]].concat();
        let offload = Offload::guess(&padded);
        if offload != Offload::NONE {
            let sent = router.receive_frame(CORE2, &padded, offload).on(CORE);
            assert_eq!(sent, header.aged().udp(1, &data));
        }
    }
}

#[test]
fn the_checksum_of_gre_is_finished_or_else_that_of_its_payload() {
    let (outer, inner) = (TRANSIT[0], INBOUND[0]);
    let finished = tcp(inner, 0, &data(9));
    let expected = gre_with_checksum(outer.aged(), &finished);
    let mut own = gre_with_checksum(outer, &finished);
    let mut payloads = own.clone();
    put(&mut own, 24, 0);
    payloads[28..].copy_from_slice(&unfinished(inner, TCP, 20, finished));
    for packet in [own, payloads] {
        assert_eq!(send(&packet, guessed(&packet)).on(CORE), expected);
    }
}

#[test]
fn an_address_that_looks_like_an_ip_header_does_not_spoil_a_tunnels_segments() {
    // Twenty bytes before TCP, it reads as IPv4 with the length of the frame's rest.
    let inner = ip("2001:db8:2::4500:9f9", INBOUND[1].to);
    let packet = vxlan(TRANSIT[1], &tcp(inner, 0, &data(2501)));
    let expected = pieces(2501, |index, data| {
        vxlan(TRANSIT[1].aged(), &tcp(inner, index, data))
    });
    let sent = send(&packet, offload(packet.len() - 2501 - 32, 16, MSS));
    assert_eq!(sent.all_on(CORE), expected);
}

/// RFC 768.
#[test]
fn a_udp_checksum_of_zero_is_sent_as_all_ones() {
    let header = TRANSIT[1];
    // Data that equals the checksum without it brings the sum to zero.
    let data = header.udp(1, &[0, 0])[46..48].to_vec();
    for segment_size in [0, MSS] {
        let packet = unfinished(header, UDP, 40, header.udp(1, &data));
        let sent = send(&packet, offload(40, 6, segment_size)).on(CORE);
        assert_eq!(sent[46..48], [0xff, 0xff]);
    }
}

#[test]
fn sctp_gets_its_crc() {
    // RFC 3720, appendix B.4: the CRC of 32 zero bytes.
    let sent = send(&TRANSIT[0].carry(132, &[0; 32]), offload(20, 8, 0)).on(CORE);
    assert_eq!(sent[28..32], [0xaa, 0x36, 0x91, 0x8a]);
}

#[test]
fn a_tcp_frame_is_cut_into_the_segments_that_it_stands_for() {
    for header in TRANSIT {
        for len in [1, MSS, MSS + 1, 3 * MSS, 64_001] {
            let packet = unfinished(header, TCP, header.len(), tcp(header, 0, &data(len)));
            let expected = pieces(len, |index, data| {
                tcp(nth(header.aged(), index), index, data)
            });
            let with_start = offload(header.len(), 16, MSS);
            let checksum = None;
            for offload in [
                with_start,
                Offload {
                    checksum,
                    ..with_start
                },
            ] {
                assert_eq!(send(&packet, offload).all_on(CORE), expected);
            }
        }
    }
}

#[test]
fn a_frame_above_64_kb_is_cut_and_loses_its_jumbo_option() {
    const LEN: usize = 100_000;
    let [v4, v6] = TRANSIT;
    let segment = v6.segment(SEQUENCE, ACK, &data(LEN));
    let jumbo = [[TCP, 0, 0xc2, 4], (8 + segment.len() as u32).to_be_bytes()];
    let with_option = v6.carry(HOP_BY_HOP, &[jumbo.as_flattened(), &segment].concat());
    for (header, packet, start) in [
        (v4, tcp(v4, 0, &data(LEN)), 20),
        (v6, tcp(v6, 0, &data(LEN)), 40),
        (v6, with_option, 48),
    ] {
        let sent = send(&packet, offload(start, 16, MSS)).all_on(CORE);
        let expected = pieces(LEN, |index, data| {
            tcp(nth(header.aged(), index), index, data)
        });
        assert!(sent == expected, "with the transport header at {start}");
    }
}

#[test]
fn cwr_is_on_the_first_segment_and_fin_and_psh_on_the_last() {
    let header = TRANSIT[1];
    let packet = header.carry(TCP, &header.segment(0, 0xd9, &data(3 * MSS)));
    let sent = send(&packet, offload(40, 16, MSS)).all_on(CORE);
    let flags: Vec<u8> = sent.iter().map(|packet| packet[53]).collect();
    assert_eq!(flags, [0xd0, 0x50, 0x59]);
}

#[test]
fn a_udp_frame_is_cut_into_datagrams() {
    for header in TRANSIT {
        let packet = unfinished(header, UDP, header.len(), header.udp(1, &data(2501)));
        let expected = pieces(2501, |index, data| nth(header.aged(), index).udp(1, data));
        assert_eq!(
            send(&packet, offload(header.len(), 6, MSS)).all_on(CORE),
            expected
        );
    }
}

fn vxlan(outer: Ip, inner: &[u8]) -> Vec<u8> {
    let header = [8, 0, 0, 0, 0, 0, 42, 0];
    outer.udp(1, &[&header[..], &ethernet([2; 6], [4; 6], inner)].concat())
}

fn vxlan_without_checksum(outer: Ip, inner: &[u8]) -> Vec<u8> {
    let mut packet = vxlan(outer, inner);
    put(&mut packet, outer.len() + 6, 0);
    packet
}

fn gre(outer: Ip, inner: &[u8]) -> Vec<u8> {
    outer.carry(
        47,
        &[&[0, 0], &ethernet([0; 6], [0; 6], inner)[12..]].concat(),
    )
}

fn gre_with_checksum(outer: Ip, inner: &[u8]) -> Vec<u8> {
    let ethertype = &ethernet([0; 6], [0; 6], inner)[12..14];
    let mut message = [&[0x80, 0], ethertype, &[0; 4], inner].concat();
    let checksum = !sum(&message);
    put(&mut message, 4, checksum);
    outer.carry(47, &message)
}

#[test]
fn frames_inside_tunnels_are_cut_with_every_length_and_checksum_right() {
    let tunnels: [Tunnel; 5] = [
        |outer, inner| outer.tunnel(0, &[], inner),
        vxlan,
        vxlan_without_checksum,
        gre,
        gre_with_checksum,
    ];
    type Transport = fn(Ip, usize, &[u8]) -> Vec<u8>;
    let transports: [(Transport, u16); 2] = [(tcp, 16), (|ip, _, data| ip.udp(1, data), 6)];
    for (tunnel, outer) in tunnels
        .into_iter()
        .flat_map(|it| TRANSIT.map(|ip| (it, ip)))
    {
        for inner in INBOUND {
            for (transport, offset) in transports {
                let carried = transport(inner, 0, &data(2501));
                let packet = tunnel(outer, &carried);
                let start = packet.len() - carried.len() + inner.len();
                let expected = pieces(2501, |index, data| {
                    tunnel(
                        nth(outer.aged(), index),
                        &transport(nth(inner, index), index, data),
                    )
                });
                assert_eq!(
                    send(&packet, offload(start, offset, MSS)).all_on(CORE),
                    expected
                );
            }
        }
    }
}

/// RFC 8200, section 8.1.
#[test]
fn behind_an_srh_the_checksum_is_over_the_final_destination() {
    let segments = [TRANSIT[1].to, FAR_SID];
    let packet = |header: Ip, index: usize, data: &[u8]| {
        let segment = header.to(FAR_SID).segment((index * MSS) as u32, ACK, data);
        header.carry(ROUTING, &[srh(TCP, 1, &segments), segment].concat())
    };
    let sent = send(&packet(TRANSIT[1], 0, &data(2501)), offload(80, 16, MSS));
    let expected = pieces(2501, |index, data| packet(TRANSIT[1].aged(), index, data));
    assert_eq!(sent.all_on(CORE), expected);
}

#[test]
fn each_segment_is_encapsulated_or_decapsulated_by_itself() {
    let mut router = Router::new();
    let expected = |header: Ip| pieces(2501, |at, data| tcp(nth(header.aged(), at), at, data));
    for (outbound, inbound) in OUTBOUND.into_iter().zip(INBOUND) {
        let gso = frame(RED_PORT, &tcp(outbound, 0, &data(2501)));
        let sent = router.receive_frame(RED_PORT, &gso, offload(outbound.len(), 16, MSS));
        let sent = sent.all_on(CORE);
        let inner: Vec<_> = sent.iter().map(|sent| &sent[OVERHEAD..]).collect();
        assert_eq!(inner, expected(outbound));

        let gso = from_core(DT46).tunnel(0, &[DT46], &tcp(inbound, 0, &data(2501)));
        let sent = send(&gso, offload(OVERHEAD + inbound.len(), 16, MSS));
        assert_eq!(sent.all_on(RED_PORT), expected(inbound));
    }
}

#[test]
fn a_frame_whose_segments_are_too_big_gets_one_error() {
    let outcome = send(&tcp(TRANSIT[1], 0, &data(4500)), offload(40, 16, 1500));
    assert_eq!(outcome.drops, [Why::TooBig; 3]);
    let errors: Vec<_> = outcome
        .sent
        .iter()
        .map(|sent| Icmp::read(&sent.1).says)
        .collect();
    assert_eq!(errors, [(2, 0, 1500)]);
}

#[test]
fn a_frame_for_the_router_is_left_to_the_kernel() {
    send(
        &tcp(from_core(SOURCE), 0, &data(4500)),
        offload(40, 16, MSS),
    )
    .silent();
}

#[test]
fn offload_data_that_does_not_fit_the_packet_is_counted() {
    let header = TRANSIT[1];
    let sound = tcp(header, 0, &data(100));
    let mut short_header = sound.clone();
    short_header[52] = 0x40;
    for (packet, offload) in [
        (sound.clone(), offload(sound.len() - 17, 16, 0)),
        (sound.clone(), offload(60_000, 60_000, 0)),
        (sound, offload(44, 16, MSS)),
        (short_header, offload(40, 16, MSS)),
        (header.carry(UDP, &[0; 7]), offload(40, 6, MSS)),
        (header.icmp(128, 0, 0, &data(100)), offload(40, 2, MSS)),
    ] {
        send(&packet, offload).dropped(Why::BadOffload).silent();
    }
}
