//! OPEN (RFC 4271, 4.2) and its capabilities (RFC 5492).

use std::net::Ipv4Addr;

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32};

use super::{Code, MessageType, Notification, Parsed, emit_message, padded_family, whole};
use crate::config::AS_TRANS;
use crate::{Capabilities, Family, MAX_RESTART_TIME};

const VERSION: u8 = 4;
const CAPABILITIES_PARAMETER: u8 = 2;
/// As the first parameter's type, says that lengths have two bytes (RFC 9072).
const EXTENDED_PARAMETERS: u8 = 255;

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGE: u8 = 6;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_BYTE_AS: u8 = 65;

const AFI_IPV6: u16 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Open {
    pub asn: u32,
    pub hold_time: u16,
    pub router_id: Ipv4Addr,
    pub families: Vec<Family>,
    /// But for the extended next hop, which goes by family.
    pub capabilities: Capabilities,
    /// The families in which IPv6 next hops are taken (RFC 8950, 4).
    pub extended_next_hop: Vec<Family>,
    pub restart: Option<RestartCapability>,
}

/// RFC 4724, 3.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RestartCapability {
    pub restarting: bool,
    pub seconds: u16,
    /// The families whose routes are to be kept, each with whether its forwarding state was.
    pub families: Vec<(Family, bool)>,
}

impl RestartCapability {
    const RESTARTING: u16 = 0x8000;
    const KEPT_FORWARDING: u8 = 0x80;

    fn parse(value: &[u8]) -> Option<Self> {
        let (head, families) = whole((be_u16, many0((be_u16, be_u8, be_u8))), value)?;
        let known = |(afi, safi, flags): (u16, u8, u8)| {
            Some((
                Family::from_code(afi, safi)?,
                flags & Self::KEPT_FORWARDING != 0,
            ))
        };
        Some(Self {
            restarting: head & Self::RESTARTING != 0,
            seconds: head & MAX_RESTART_TIME,
            families: families.into_iter().filter_map(known).collect(),
        })
    }

    fn value(&self) -> Vec<u8> {
        let mut value = Vec::new();
        value.put_u16(self.seconds | if self.restarting { Self::RESTARTING } else { 0 });
        for &(family, kept) in &self.families {
            let (afi, safi) = family.code();
            value.put_u16(afi);
            value.put_slice(&[safi, if kept { Self::KEPT_FORWARDING } else { 0 }]);
        }
        value
    }
}

/// Types and values: parameters, or capabilities.
type Items<'a> = Vec<(u8, &'a [u8])>;

fn items(input: &[u8]) -> Option<Items<'_>> {
    whole(many0((be_u8, length_data(be_u8))), input)
}

fn parameters(input: &[u8]) -> Option<Items<'_>> {
    match input {
        [1..=255, EXTENDED_PARAMETERS, extended @ ..] => whole(
            many0((be_u8, length_data(be_u16))),
            whole(length_data(be_u16), extended)?,
        ),
        _ => items(whole(length_data(be_u8), input)?),
    }
}

impl Open {
    pub fn parse(body: &[u8]) -> Result<Self, Notification> {
        let malformed = |what: &str| Notification::from(Code::MALFORMED_OPEN).because(what);
        let fixed: Parsed<_> = (be_u8, be_u16, be_u16, be_u32).parse(body);
        let (rest, (version, asn, hold_time, router_id)) =
            fixed.map_err(|_| malformed("it is too short"))?;
        if version != VERSION {
            return Err(Code::UNSUPPORTED_VERSION.with(&[0, VERSION]));
        }
        let mut open = Self {
            asn: asn.into(),
            hold_time,
            router_id: router_id.into(),
            families: Vec::new(),
            capabilities: Capabilities::default(),
            extended_next_hop: Vec::new(),
            restart: None,
        };
        let parameters =
            parameters(rest).ok_or_else(|| malformed("a parameter has a wrong length"));
        for (kind, value) in parameters? {
            if kind != CAPABILITIES_PARAMETER {
                return Err(Code::UNSUPPORTED_PARAMETER.into());
            }
            items(value)
                .and_then(|all| all.into_iter().try_for_each(|item| open.add(item)))
                .ok_or_else(|| malformed("a capability has a wrong length"))?;
        }
        Ok(open)
    }

    /// Notes a capability, unless it is malformed. Unknown ones are ignored (RFC 5492, 3).
    fn add(&mut self, (code, value): (u8, &[u8])) -> Option<()> {
        match code {
            MULTIPROTOCOL => {
                let (afi, _, safi) = whole((be_u16, be_u8, be_u8), value)?;
                self.families.extend(Family::from_code(afi, safi));
            }
            ROUTE_REFRESH => self.capabilities.route_refresh = true,
            EXTENDED_NEXT_HOP => {
                let triples = whole(many0((be_u16, be_u16, be_u16)), value)?;
                let known = |(afi, safi, next_hop): (u16, u16, u16)| {
                    Family::from_code(afi, safi.try_into().ok()?).filter(|_| next_hop == AFI_IPV6)
                };
                self.extended_next_hop
                    .extend(triples.into_iter().filter_map(known));
            }
            EXTENDED_MESSAGE => self.capabilities.extended_message = true,
            // A session can do without it, so a malformed one counts as absent.
            GRACEFUL_RESTART => self.restart = RestartCapability::parse(value),
            FOUR_BYTE_AS => {
                self.asn = whole(be_u32, value)?;
                self.capabilities.four_byte_as = true;
            }
            _ => {}
        }
        Some(())
    }

    /// The multiprotocol capabilities alone, which are also the data of a refusal (RFC 5492, 5).
    pub fn family_capabilities(families: &[Family]) -> Vec<u8> {
        let offered = Family::ALL.into_iter().filter(|f| families.contains(f));
        offered
            .flat_map(|family| [MULTIPROTOCOL, 4].into_iter().chain(padded_family(family)))
            .collect()
    }

    pub fn emit(&self, out: &mut BytesMut) {
        let mut list = Self::family_capabilities(&self.families);
        let has = self.capabilities;
        let restart = self.restart.clone().unwrap_or_default().value();
        let triples = self.extended_next_hop.iter().flat_map(|family| {
            let (afi, safi) = family.code();
            [afi, safi.into(), AFI_IPV6]
        });
        let triples = Vec::from_iter(triples.flat_map(u16::to_be_bytes));
        for (offered, code, value) in [
            (has.route_refresh, ROUTE_REFRESH, &[][..]),
            (!triples.is_empty(), EXTENDED_NEXT_HOP, &triples),
            (has.extended_message, EXTENDED_MESSAGE, &[]),
            (self.restart.is_some(), GRACEFUL_RESTART, &restart),
            (has.four_byte_as, FOUR_BYTE_AS, &self.asn.to_be_bytes()),
        ] {
            if offered {
                list.extend([code, value.len() as u8]);
                list.extend(value);
            }
        }
        emit_message(out, MessageType::Open, |out| {
            out.put_u8(VERSION);
            out.put_u16(u16::try_from(self.asn).unwrap_or(AS_TRANS as u16));
            out.put_u16(self.hold_time);
            out.put_u32(self.router_id.to_bits());
            let length = list.len() as u8;
            out.put_slice(&[length + 2, CAPABILITIES_PARAMETER, length]);
            out.put_slice(&list);
        });
    }
}
