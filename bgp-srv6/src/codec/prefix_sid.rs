//! The BGP Prefix-SID attribute (RFC 8669) and its SRv6 Service TLVs (RFC 9252, 2 and 3).

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::combinator::rest;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u128};

use super::{Parsed, emit_with_length, whole};
use crate::sid::SidInformation;
use crate::{Behavior, ServiceSid, SidStructure};

const L3_SERVICE: u8 = 5;
const L2_SERVICE: u8 = 6;
const SID_INFORMATION: u8 = 1;
const SID_STRUCTURE: u8 = 1;

/// Which of the two SRv6 Service TLVs a SID is in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum ServiceTlv {
    L3,
    L2,
}

/// Which part of the attribute is malformed.
pub(super) enum Malformed {
    /// The routes count as withdrawn (RFC 9252, 7).
    ServiceTlv,
    /// The attribute is discarded (RFC 8669, 6).
    OtherTlv,
}

/// All three levels have a one-byte type and a two-byte length.
fn tlv(input: &[u8]) -> Parsed<'_, (u8, &[u8])> {
    (be_u8, length_data(be_u16)).parse(input)
}

fn emit_tlv(out: &mut BytesMut, kind: u8, value: impl FnOnce(&mut BytesMut)) {
    out.put_u8(kind);
    emit_with_length(out, value);
}

/// The SIDs of the first L3 Service TLV, and of the first L2 one. Unknown types are skipped at
/// every level.
pub(super) fn parse(mut input: &[u8]) -> Result<[Vec<SidInformation>; 2], Malformed> {
    let (mut l3, mut l2) = (None, None);
    while let Some(&kind) = input.first() {
        let first_of_kind = match kind {
            L3_SERVICE => Some(&mut l3),
            L2_SERVICE => Some(&mut l2),
            _ => None,
        };
        let Ok((after, (_, value))) = tlv(input) else {
            return Err(first_of_kind.map_or(Malformed::OtherTlv, |_| Malformed::ServiceTlv));
        };
        if let Some(slot @ None) = first_of_kind {
            *slot = Some(service(value).ok_or(Malformed::ServiceTlv)?);
        }
        input = after;
    }
    Ok([l3, l2].map(Option::unwrap_or_default))
}

fn service(value: &[u8]) -> Option<Vec<SidInformation>> {
    let (_reserved, sub_tlvs) = whole((be_u8, many0(tlv)), value)?;
    let sids = sub_tlvs.iter().filter(|(kind, _)| *kind == SID_INFORMATION);
    sids.map(|(_, value)| sid_information(value)).collect()
}

fn sid_information(value: &[u8]) -> Option<SidInformation> {
    let fields = (be_u8, be_u128, be_u8, be_u16, be_u8, many0(tlv));
    let (_reserved, address, _flags, behavior, _, sub_sub_tlvs) = whole(fields, value)?;
    let structure = sub_sub_tlvs.iter().find(|(kind, _)| *kind == SID_STRUCTURE);
    let lengths = (be_u8, be_u8, be_u8, be_u8, be_u8, be_u8, rest);
    let (block_bits, node_bits, function_bits, argument_bits, length, offset, _) =
        whole(lengths, structure.map_or(&[0; 6], |(_, value)| value))?;
    Some(SidInformation {
        sid: ServiceSid {
            address: address.into(),
            behavior: Behavior(behavior),
            structure: SidStructure {
                block_bits,
                node_bits,
                function_bits,
                argument_bits,
            },
        },
        transposition_length: length,
        transposition_offset: offset,
    })
}

/// Writes exactly one TLV at each level, which is all that FRR can read.
pub(super) fn emit(out: &mut BytesMut, service: ServiceTlv, information: &SidInformation) {
    let sid = information.sid;
    let kind = match service {
        ServiceTlv::L3 => L3_SERVICE,
        ServiceTlv::L2 => L2_SERVICE,
    };
    emit_tlv(out, kind, |out| {
        out.put_u8(0);
        emit_tlv(out, SID_INFORMATION, |out| {
            out.put_u8(0);
            out.put_u128(sid.address.to_bits());
            out.put_u8(0);
            out.put_u16(sid.behavior.0);
            out.put_u8(0);
            emit_tlv(out, SID_STRUCTURE, |out| {
                out.put_slice(&[
                    sid.structure.block_bits,
                    sid.structure.node_bits,
                    sid.structure.function_bits,
                    sid.structure.argument_bits,
                    information.transposition_length,
                    information.transposition_offset,
                ]);
            });
        });
    });
}
