//! UPDATE (RFC 4271, 4.3), with the error handling of RFC 7606.

use std::net::{IpAddr, Ipv6Addr};

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::combinator::{consumed, rest};
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16};

use super::attributes::{
    AS_PATH, Collector, EXTENDED_LENGTH, MP_REACH_NLRI, MP_UNREACH_NLRI, NEXT_HOP, OPTIONAL,
    ORIGIN, Remedy, TRANSITIVE, definition,
};
use super::multiprotocol::Multiprotocol;
use super::{
    Attributes, Code, Dialect, HEADER_LENGTH, MessageType, NlriList, Notification, Parsed, Reach,
    emit_message, emit_with_length, multiprotocol, whole,
};
use crate::Family;
use crate::family::{Entry, Nlri};

/// What an UPDATE says about the families that are negotiated.
#[derive(Debug, Default)]
pub(crate) struct Update {
    pub withdrawn: Vec<Nlri>,
    pub reach: Option<Reach>,
    pub attributes: Attributes,
    pub end_of_rib: Option<Family>,
    /// The error for which the routes of `reach` must be treated as withdrawn.
    pub malformed: Option<String>,
    /// Why each attribute that was dropped was dropped.
    pub discarded: Vec<String>,
    /// What is wrong with the first route that has a fault of its own, and what became of it.
    pub bad_route: Option<String>,
}

/// What a walk over the attributes has found.
struct Walk {
    seen: [bool; 256],
    /// Whether the last attribute ends where the list does.
    is_complete: bool,
    /// Whether an MP_UNREACH_NLRI of any family holds a route.
    withdraws: bool,
    unrecognized: Option<Notification>,
}

/// The flags, the type code and the value.
fn attribute(input: &[u8]) -> Parsed<'_, (u8, u8, &[u8])> {
    let (input, (flags, code)) = (be_u8, be_u8).parse(input)?;
    let (input, value) = if flags & EXTENDED_LENGTH == 0 {
        length_data(be_u8).parse(input)?
    } else {
        length_data(be_u16).parse(input)?
    };
    Ok((input, (flags, code, value)))
}

fn malformed_list(why: impl Into<String>) -> Notification {
    Notification::from(Code::MALFORMED_ATTRIBUTE_LIST).because(why)
}

impl Update {
    pub fn parse(body: &[u8], dialect: Dialect) -> Result<Self, Notification> {
        let fields = (length_data(be_u16), length_data(be_u16), rest);
        let (ipv4_withdrawn, attributes, ipv4_routes) = whole(fields, body)
            .ok_or_else(|| malformed_list("its fields are longer than the message"))?;
        // IPv4 unicast is never negotiated, but a broken list shows that the lengths are wrong.
        if ![ipv4_withdrawn, ipv4_routes]
            .into_iter()
            .all(multiprotocol::is_prefix_list)
        {
            return Err(Code::INVALID_NETWORK_FIELD.into());
        }

        let mut update = Self::default();
        let walk = update.read_attributes(attributes, dialect)?;
        let has = |code: u8| walk.seen[usize::from(code)];
        let is_withdrawal = walk.is_complete && (walk.withdraws || !ipv4_withdrawn.is_empty());
        if has(MP_REACH_NLRI) || !ipv4_routes.is_empty() {
            let next_hop = (!ipv4_routes.is_empty()).then_some(NEXT_HOP);
            let mut mandatory = [ORIGIN, AS_PATH].into_iter().chain(next_hop);
            if let Some((name, _)) = mandatory.find(|code| !has(*code)).and_then(definition) {
                update.note(Remedy::Withdraw, format!("{name} is missing"));
            }
        } else if let Some(why) = update.malformed.take_if(|_| !is_withdrawal) {
            // The routes may be hidden in what could not be read (RFC 7606, 5.2).
            return Err(walk.unrecognized.unwrap_or_else(|| malformed_list(why)));
        }
        if walk.seen.iter().filter(|seen| **seen).count() != 1 {
            update.end_of_rib = None;
        }
        Ok(update)
    }

    fn read_attributes(
        &mut self,
        mut input: &[u8],
        dialect: Dialect,
    ) -> Result<Walk, Notification> {
        let mut walk = Walk {
            seen: [false; 256],
            is_complete: true,
            withdraws: false,
            unrecognized: None,
        };
        let mut collector = Collector::default();
        while !input.is_empty() {
            let Ok((after, (bytes, (flags, code, value)))) = consumed(attribute).parse(input)
            else {
                let why = "an attribute runs past the end of the list";
                if matches!(input, [_, MP_REACH_NLRI | MP_UNREACH_NLRI, ..]) {
                    return Err(malformed_list(why));
                }
                self.note(Remedy::Withdraw, why.to_owned());
                walk.is_complete = false;
                break;
            };
            input = after;
            let repeated = std::mem::replace(&mut walk.seen[usize::from(code)], true);
            let Some((name, right_flags)) = definition(code) else {
                if flags & OPTIONAL == 0 && walk.unrecognized.is_none() {
                    walk.unrecognized = Some(Code::UNRECOGNIZED_WELL_KNOWN.with(bytes));
                    let why = format!("well-known attribute {code} is unknown");
                    self.note(Remedy::Withdraw, why);
                }
                continue;
            };
            let flags_are_right = flags & (OPTIONAL | TRANSITIVE) == right_flags;
            if matches!(code, MP_REACH_NLRI | MP_UNREACH_NLRI) {
                // RFC 7606, 3.
                if repeated {
                    return Err(malformed_list(format!("{name} is repeated")));
                }
                // Its AFI and SAFI take three bytes.
                walk.withdraws |= code == MP_UNREACH_NLRI && value.len() > 3;
                self.read_routes(
                    (name, code == MP_REACH_NLRI),
                    flags_are_right,
                    value,
                    dialect,
                )
                .map_err(|(code, why)| code.with(bytes).because(format!("{name} {why}")))?;
            } else if repeated {
                self.note(Remedy::Discard, format!("{name} is repeated"));
            } else if let Err((remedy, why)) = collector.add(code, flags_are_right, value, dialect)
            {
                self.note(remedy, format!("{name} {why}"));
            }
        }
        self.attributes = collector.finish();
        Ok(walk)
    }

    /// Fails only if the routes cannot be found, and so cannot be treated as withdrawn.
    fn read_routes(
        &mut self,
        (name, is_reach): (&str, bool),
        flags_are_right: bool,
        value: &[u8],
        dialect: Dialect,
    ) -> Result<(), (Code, &'static str)> {
        let parsed = Multiprotocol::parse(value, is_reach, dialect);
        let Some(attribute) = parsed.map_err(|why| (Code::OPTIONAL_ATTRIBUTE, why))? else {
            return Ok(());
        };
        let fault = if !flags_are_right {
            Some((Code::ATTRIBUTE_FLAGS, "has wrong flags"))
        } else if is_reach && attribute.next_hop.is_none() {
            Some((Code::OPTIONAL_ATTRIBUTE, "has a next hop of a wrong length"))
        } else {
            None
        };
        match fault {
            Some(fault) if !attribute.has_routes() => return Err(fault),
            Some((_, why)) => self.note(Remedy::Withdraw, format!("{name} {why}")),
            None => {}
        }
        let family = attribute.family;
        if !is_reach && attribute.entries.is_empty() {
            self.end_of_rib = Some(family);
        }
        let mut routes = Vec::with_capacity(attribute.entries.len());
        for entry in attribute.entries {
            match entry {
                Entry::Route(route, label) if is_reach => routes.push((route, label)),
                Entry::Unusable(route, why) if is_reach => {
                    let describe = || format!("{route} {why}: treated it as withdrawn");
                    self.bad_route.get_or_insert_with(describe);
                    self.withdrawn.push(route);
                }
                Entry::Route(route, _) | Entry::Unusable(route, _) => self.withdrawn.push(route),
                Entry::Unreadable(why) => {
                    let describe = || format!("an {family} route in {name} {why}: skipped it");
                    self.bad_route.get_or_insert_with(describe);
                }
                Entry::Ignored => {}
            }
        }
        if is_reach {
            // Without a next hop, the routes are only withdrawn.
            let next_hop = attribute.next_hop.unwrap_or(Ipv6Addr::UNSPECIFIED.into());
            self.reach = Some(Reach {
                family,
                next_hop,
                routes,
            });
        }
        Ok(())
    }

    fn note(&mut self, remedy: Remedy, why: String) {
        match remedy {
            Remedy::Discard => self.discarded.push(why),
            Remedy::Withdraw => _ = self.malformed.get_or_insert(why),
        }
    }
}

/// The parts of an UPDATE around its prefixes.
struct Template {
    code: u8,
    head: Vec<u8>,
    other_attributes: BytesMut,
}

impl Template {
    fn withdrawal(family: Family) -> Self {
        Self {
            code: MP_UNREACH_NLRI,
            head: multiprotocol::unreach_head(family),
            other_attributes: BytesMut::new(),
        }
    }

    /// The attribute with the prefixes goes first (RFC 7606, 5.1).
    fn emit_one(&self, out: &mut BytesMut, routes: &[u8]) {
        emit_message(out, MessageType::Update, |out| {
            out.put_u16(0);
            emit_with_length(out, |out| {
                out.put_slice(&[OPTIONAL | EXTENDED_LENGTH, self.code]);
                emit_with_length(out, |out| {
                    out.put_slice(&self.head);
                    out.put_slice(routes);
                });
                out.put_slice(&self.other_attributes);
            });
        });
    }

    /// Writes as few messages as hold the routes, and returns how many.
    fn emit_all(&self, out: &mut BytesMut, routes: &NlriList, dialect: Dialect) -> u64 {
        // The message's two lengths, and the header of the attribute with the prefixes.
        let fixed = HEADER_LENGTH + 4 + 4 + self.head.len() + self.other_attributes.len();
        let mut messages = 0;
        for chunk in routes.chunks(dialect.max_length().saturating_sub(fixed)) {
            self.emit_one(out, chunk);
            messages += 1;
        }
        messages
    }
}

/// Returns the number of messages.
pub(crate) fn emit_advertisements(
    out: &mut BytesMut,
    dialect: Dialect,
    (family, next_hop): (Family, IpAddr),
    attributes: &Attributes,
    routes: &NlriList,
) -> u64 {
    let mut template = Template {
        code: MP_REACH_NLRI,
        head: multiprotocol::reach_head(family, next_hop),
        other_attributes: BytesMut::new(),
    };
    attributes.emit(&mut template.other_attributes, dialect);
    template.emit_all(out, routes, dialect)
}

/// Returns the number of messages.
pub(crate) fn emit_withdrawals(
    out: &mut BytesMut,
    dialect: Dialect,
    family: Family,
    routes: &NlriList,
) -> u64 {
    Template::withdrawal(family).emit_all(out, routes, dialect)
}

/// RFC 4724, 2.
pub(crate) fn emit_end_of_rib(out: &mut BytesMut, family: Family) {
    Template::withdrawal(family).emit_one(out, &[]);
}
