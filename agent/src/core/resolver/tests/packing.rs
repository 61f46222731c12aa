//! Expected containers follow the layouts of RFC 9800, sections 4.1 and 4.2.

use dataplane_shim::{Csid, CsidFlavor, SegmentList};
use proptest::prelude::*;

use super::*;
use crate::core::resolver::dependencies::Reads;
use crate::core::resolver::packing::{Packer, Then};
use crate::core::resolver::structures::Structures;

fn known(entries: &[(&str, CsidFlavor, u8, u8)]) -> Structures {
    let mut structures = Structures::default();
    for &(prefix, flavor, block, bits) in entries {
        let csid = Csid::new(flavor, block, bits).unwrap();
        structures.insert(prefix.parse().unwrap(), Some(csid));
    }
    structures
}

fn usid_block() -> Structures {
    let mut structures = Structures::default();
    structures.insert_block_of(&Locator {
        usid: true,
        ..locator("fc00:0:1::/48")
    });
    structures
}

fn pack(structures: &Structures, list: &str, then: Then) -> Result<String, String> {
    let list = SegmentList::try_from(Vec::from_iter(list.split(' ').map(ip))).unwrap();
    Ok(words(
        Packer::new(structures, &Reads::default())
            .pack(&list, then)?
            .as_slice(),
    ))
}

#[track_caller]
fn assert_packs(structures: &Structures, list: &str, expected: &str) {
    assert_eq!(pack(structures, list, Then::Nothing).unwrap(), expected);
}

fn numbered(pattern: &str, count: u32) -> String {
    Vec::from_iter((1..=count).map(|n| pattern.replace('N', &n.to_string()))).join(" ")
}

#[test]
fn eight_next_csids_behind_a_48_bit_block_fill_five_and_three_positions() {
    let block = known(&[("2001:db8:b::/48", CsidFlavor::Next, 48, 16)]);
    let expected = "2001:db8:b:1:2:3:4:5 2001:db8:b:6:7:8::";
    assert_packs(&block, &numbered("2001:db8:b:N::", 8), expected);
}

#[test]
fn seven_replace_csids_are_a_whole_sid_and_two_containers_filled_from_the_low_end() {
    let block = known(&[("2001:db8:b::/48", CsidFlavor::Replace, 48, 32)]);
    let expected = "2001:db8:b:1:e:: 5:e:4:e:3:e:2:e ::7:e:6:e";
    assert_packs(&block, &numbered("2001:db8:b:N:e::", 7), expected);
}

#[test]
fn a_replace_sequence_leaves_a_position_empty_before_another_kind_of_sid() {
    let block = known(&[("2001:db8:b::/48", CsidFlavor::Replace, 48, 32)]);
    let five = numbered("2001:db8:b:N:e::", 5);
    assert_packs(&block, &five, "2001:db8:b:1:e:: 5:e:4:e:3:e:2:e");
    let split = "2001:db8:b:1:e:: ::2:e 2001:db8:b:3:e:: ::5:e:4:e";
    assert_packs(
        &block,
        &format!("{five} fc00::1"),
        &format!("{split} fc00::1"),
    );
    assert_eq!(pack(&block, &five, Then::Destination).unwrap(), split);
    let why = pack(&block, "2001:db8:b:1:e:: fc00::1", Then::Nothing).unwrap_err();
    assert!(why.contains("must follow it"), "{why}");
}

#[test]
fn a_function_ends_a_container_unless_it_is_known_to_shift() {
    let list = "fc00:0:2:: fc00:0:3:e001:: fc00:0:4:: fc00:0:e002:: fc00:0:5::";
    let mut block = usid_block();
    assert_packs(&block, list, "fc00:0:2:3:e001:: fc00:0:4:e002:: fc00:0:5::");
    let adjacency = Csid::new(CsidFlavor::Next, 32, 32).ok();
    block.insert("fc00:0:3:e001::/64".parse().unwrap(), adjacency);
    assert_packs(&block, list, "fc00:0:2:3:e001:4:e002:0 fc00:0:5::");
}

#[test]
fn what_is_not_known_to_shift_is_sent_as_written() {
    for list in [
        "fc00:1:2:: fc00:1:3::",
        "fc00:0:2:: fc00:1:3:: fc00:0:4::",
        "fc00:0:2:3:4:: fc00:0:5::",
        "fc00:0:2:: fc00:0:3::1",
    ] {
        assert_packs(&usid_block(), list, list);
    }
}

#[test]
fn a_pair_that_would_read_as_another_sid_is_kept_apart() {
    let mut block = usid_block();
    block.insert("fc00:0:2:3::/64".parse().unwrap(), None);
    assert_packs(
        &block,
        "fc00:0:2:: fc00:0:3:: fc00:0:4::",
        "fc00:0:2:: fc00:0:3:4::",
    );
}

#[test]
fn a_service_sid_joins_the_container_if_bgp_gave_it_the_same_block() {
    let node = known(&[("fc00:0:2::/48", CsidFlavor::Next, 32, 16)]);
    let with = |block| {
        pack(
            &node,
            "fc00:0:2::",
            Then::Service(ip("fc00:0:9:fe01::"), block),
        )
    };
    assert_eq!(with(32).unwrap(), "fc00:0:2:9:fe01::");
    assert_eq!(with(0).unwrap(), "fc00:0:2:: fc00:0:9:fe01::");
}

/// The SIDs that a packet visits, by the endpoints' pseudocode (RFC 9800, 4.1.1 and 4.2.1). Block
/// `a:a` is NEXT-CSID with 16 bits, and `b:b` is REPLACE-CSID with 32.
fn travel(entries: &[Ipv6Addr]) -> Vec<Ipv6Addr> {
    let (mut at, mut visited) = (0, Vec::new());
    let mut words = entries[0].segments();
    loop {
        let mut sid = words;
        let slot = |at: usize, index: u16| {
            let entry = entries[at].segments();
            [
                0xb,
                0xb,
                entry[2 * index as usize],
                entry[2 * index as usize + 1],
                0,
                0,
                0,
                index,
            ]
        };
        let within = match words {
            [0xa, 0xa, _, argument @ ..] => {
                sid[3..].fill(0);
                words.copy_within(3.., 2);
                words[7] = 0;
                (argument != [0; 5]).then_some(words)
            }
            [0xb, 0xb, .., 0] if at + 1 < entries.len() => {
                at += 1;
                Some(slot(at, 3))
            }
            [0xb, 0xb, .., index @ (1..)] => {
                sid[7] = 0;
                Some(slot(at, index - 1)).filter(|next| next[2..4] != [0, 0])
            }
            _ => None,
        };
        visited.push(sid.into());
        at += usize::from(within.is_none());
        match within.or_else(|| Some(entries.get(at)?.segments())) {
            Some(next) => words = next,
            None => return visited,
        }
    }
}

proptest! {
    #[test]
    fn packing_never_changes_the_sids_that_a_packet_visits(
        runs in prop::collection::vec((0xa..=0xcu16, prop::collection::vec(1..=0xffffu16, 2..11)), 1..4),
    ) {
        let structures = known(&[("a:a::/32", CsidFlavor::Next, 32, 16), ("b:b::/32", CsidFlavor::Replace, 32, 32)]);
        let sids = runs.iter().flat_map(|(block, nodes)| {
            nodes.iter().map(|node| Ipv6Addr::new(*block, *block, *node, 0, 0, 0, 0, 0))
        });
        let list = SegmentList::try_from(Vec::from_iter(sids)).unwrap();
        let packed = Packer::new(&structures, &Reads::default()).pack(&list, Then::Nothing).unwrap();
        prop_assert_eq!(travel(packed.as_slice()), list.as_slice());
    }
}
