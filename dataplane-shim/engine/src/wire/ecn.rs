//! What becomes of an outer header's ECN field when that header is taken off (RFC 6040).

use super::{Family, ethernet, tail_mut};
use crate::DropReason;

const NOT_ECT: u8 = 0b00;
const ECT1: u8 = 0b01;
const ECT0: u8 = 0b10;
const CE: u8 = 0b11;

/// The inner packet's new traffic class, if it changes (section 4.2).
#[inline]
fn combine(outer_class: u8, class: u8) -> Result<Option<u8>, DropReason> {
    match (class & CE, outer_class & CE) {
        (NOT_ECT, CE) => Err(DropReason::Congestion),
        (ECT0 | ECT1, ecn @ CE) | (ECT0, ecn @ ECT1) => Ok(Some(class & !CE | ecn)),
        _ => Ok(None),
    }
}

#[inline]
pub(crate) fn into_packet(
    outer_class: u8,
    family: Family,
    packet: &mut [u8],
) -> Result<(), DropReason> {
    match combine(outer_class, family.traffic_class(packet)?)? {
        Some(class) => family.set_traffic_class(packet, class),
        None => Ok(()),
    }
}

/// The same for the IP packet in a frame. A frame without one cannot carry a mark.
#[inline]
pub(crate) fn into_frame(outer_class: u8, frame: &mut [u8]) -> Result<(), DropReason> {
    if matches!(outer_class & CE, NOT_ECT | ECT0) {
        return Ok(());
    }
    if let Some((family, offset)) = ethernet::ip_payload(frame) {
        let packet = tail_mut(frame, offset);
        if Family::of_packet(packet) == Some(family) && family.stated_len(packet).is_some() {
            return into_packet(outer_class, family, packet);
        }
    }
    combine(outer_class, NOT_ECT).map(drop)
}
