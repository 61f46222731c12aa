//! Echo requests, and the ICMPv6 messages that answer them (RFC 4443).

use std::fmt;
use std::net::Ipv6Addr;

use serde::Serialize;

const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;
const UNREACHABLE: u8 = 1;
const TOO_BIG: u8 = 2;
const TIME_EXCEEDED: u8 = 3;
const PARAMETER_PROBLEM: u8 = 4;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const ICMPV6: u8 = 58;
const DESTINATION_OPTIONS: u8 = 60;
const ROUTING_TYPE_SRH: u8 = 4;

/// The kernel fills in the checksum.
pub fn request(identifier: u16, sequence: u16, data: &[u8]) -> Vec<u8> {
    let (identifier, sequence) = (identifier.to_be_bytes(), sequence.to_be_bytes());
    [&[ECHO_REQUEST, 0, 0, 0][..], &identifier, &sequence, data].concat()
}

/// What a message says about one request.
#[derive(Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub identifier: u16,
    pub sequence: u16,
    /// The request's data, of which an error may quote only the start.
    pub data: &'a [u8],
    /// `None` for an echo reply.
    pub error: Option<IcmpError>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct IcmpError {
    name: &'static str,
    #[serde(rename = "type")]
    kind: u8,
    code: u8,
    mtu: Option<u32>,
    pointer: Option<u32>,
    /// The request's destination address where it was stopped.
    active_segment: Ipv6Addr,
    /// `None` if it had no SRH there.
    segments_left: Option<u8>,
}

/// `None` for anything but an echo reply, or an error about an echo request.
pub fn parse(message: &[u8]) -> Option<Message<'_>> {
    let (&[kind, code, _, _, a, b, c, d], body) = message.split_first_chunk()?;
    if kind == ECHO_REPLY {
        return echo(ECHO_REPLY, message, None);
    }
    if kind >= ECHO_REQUEST {
        return None;
    }
    let (ipv6, mut rest) = body.split_first_chunk::<40>()?;
    let (mut next, mut segments_left) = (ipv6[6], None);
    while next != ICMPV6 {
        let &[following, length, third, fourth] = rest.first_chunk()?;
        if next == ROUTING && third == ROUTING_TYPE_SRH {
            // Of two, the first is the one in use.
            segments_left.get_or_insert(fourth);
        }
        let length = match next {
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => 8 * (usize::from(length) + 1),
            FRAGMENT if u16::from_be_bytes([third, fourth]) >> 3 == 0 => 8,
            _ => return None,
        };
        (next, rest) = (following, rest.get(length..)?);
    }
    let word = u32::from_be_bytes([a, b, c, d]);
    let error = IcmpError {
        name: name(kind, code),
        kind,
        code,
        mtu: (kind == TOO_BIG).then_some(word),
        pointer: (kind == PARAMETER_PROBLEM).then_some(word),
        active_segment: Ipv6Addr::from(*ipv6.last_chunk::<16>()?),
        segments_left,
    };
    echo(ECHO_REQUEST, rest, Some(error))
}

fn echo(expected: u8, bytes: &[u8], error: Option<IcmpError>) -> Option<Message<'_>> {
    let (&[kind, _, _, _, a, b, c, d], data) = bytes.split_first_chunk()?;
    (kind == expected).then_some(Message {
        identifier: u16::from_be_bytes([a, b]),
        sequence: u16::from_be_bytes([c, d]),
        data,
        error,
    })
}

/// RFC 4443 section 3, RFC 7112, RFC 6554 and RFC 8754 section 11.2.
fn name(kind: u8, code: u8) -> &'static str {
    match (kind, code) {
        (UNREACHABLE, 0) => "no-route",
        (UNREACHABLE, 1) => "prohibited",
        (UNREACHABLE, 2) => "beyond-scope",
        (UNREACHABLE, 3) => "address-unreachable",
        (UNREACHABLE, 4) => "port-unreachable",
        (UNREACHABLE, 5) => "source-refused",
        (UNREACHABLE, 6) => "reject-route",
        (UNREACHABLE, 7) => "source-route-error",
        (UNREACHABLE, _) => "unreachable",
        (TOO_BIG, _) => "packet-too-big",
        (TIME_EXCEEDED, 0) => "hop-limit-exceeded",
        (TIME_EXCEEDED, 1) => "reassembly-time-exceeded",
        (PARAMETER_PROBLEM, 0) => "bad-header-field",
        (PARAMETER_PROBLEM, 1) => "unknown-next-header",
        (PARAMETER_PROBLEM, 2) => "unknown-option",
        (PARAMETER_PROBLEM, 3) => "incomplete-header-chain",
        (PARAMETER_PROBLEM, 4) => "sr-upper-layer",
        (PARAMETER_PROBLEM, _) => "parameter-problem",
        _ => "unknown-error",
    }
}

impl IcmpError {
    /// What a traceroute expects of each hop but the last.
    pub fn is_hop_limit(&self) -> bool {
        (self.kind, self.code) == (TIME_EXCEEDED, 0)
    }

    /// How far along its segments the request had come.
    pub fn place(&self) -> String {
        let segment = self.active_segment;
        match self.segments_left {
            Some(left) => format!("segment {segment} ({left} left)"),
            None => format!("to {segment} (no SRH)"),
        }
    }
}

impl fmt::Display for IcmpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (type {}, code {}", self.name, self.kind, self.code)?;
        if let Some(mtu) = self.mtu {
            write!(f, ", mtu {mtu}")?;
        }
        if let Some(pointer) = self.pointer {
            write!(f, ", pointer {pointer}")?;
        }
        f.write_str(")")
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Time exceeded, about an IPv6 header that `rest` follows.
    fn error_about(next_header: u8, rest: &[u8]) -> Vec<u8> {
        let mut message = [0; 48];
        (message[0], message[8], message[14]) = (3, 0x60, next_header);
        [&message, rest].concat()
    }

    #[test]
    fn only_the_first_fragment_of_a_request_identifies_it() {
        let quoted = |offset| [&[58, 0, 0, offset, 0, 0, 0, 0][..], &request(7, 9, b"x")].concat();
        let first = error_about(44, &quoted(1));
        let message = parse(&first).unwrap();
        assert_eq!((message.identifier, message.sequence), (7, 9));
        assert_eq!(parse(&error_about(44, &quoted(8))), None);
    }

    #[test]
    fn a_request_and_an_error_about_udp_are_no_answers() {
        assert_eq!(parse(&request(7, 9, &[0; 64])), None);
        assert_eq!(parse(&error_about(17, &request(7, 9, b""))), None);
    }

    proptest! {
        #[test]
        fn no_quote_causes_a_panic(
            next in prop::sample::select(&[0, 43, 44, 58, 60][..]),
            rest in vec(prop::sample::select(&[0, 1, 4, 43, 44, 58, 60, 128, 255][..]), 0..80),
            cut in 0..128_usize,
        ) {
            let mut message = error_about(next, &rest);
            message.truncate(cut);
            prop_assert!(parse(&message).is_none() || message.len() >= 56);
        }
    }
}
