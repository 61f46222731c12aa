//! Route distinguishers (RFC 4364, 4.2) and route targets (RFC 4360, 4; RFC 5668).
//!
//! Both are a type and six bytes, and both are written `65000:1`, `192.0.2.1:1` or `4200000000:1`.
//! An AS number may be in asdot, as in `1.10:1`. An `L` after it asks for the 4-byte type, as on Junos.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::Deserialize;

const TWO_BYTE_AS: u8 = 0;
const IPV4_ADDRESS: u8 = 1;
const FOUR_BYTE_AS: u8 = 2;
const ROUTE_TARGET_SUBTYPE: u8 = 2;

/// Text that is not a route distinguisher or a route target.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{text:?} is not a valid {what}: write ASN:NUMBER or IPV4-ADDRESS:NUMBER \
     (the number may exceed 65535 only after an ASN of at most 65535)"
)]
pub struct ParseError {
    what: &'static str,
    text: String,
}

/// Reads an AS number in the notation `HIGH.LOW` (RFC 5396): `1.10` is 65546.
pub fn parse_asdot(text: &str) -> Option<u32> {
    // With a leading zero it looks like a fraction, and `1.01` would be the same AS as `1.1`.
    let half = |digits: &str| {
        digits
            .parse()
            .ok()
            .filter(|n: &u16| n.to_string() == digits)
    };
    let (high, low) = text.split_once('.')?;
    Some(u32::from(half(high)?) << 16 | u32::from(half(low)?))
}

/// The type, and the six bytes as a number. Unless it is `stated`, the narrowest type is taken.
fn parse(text: &str, stated: Option<u8>) -> Option<(u8, u64)> {
    let (administrator, number) = text.split_once(':')?;
    let asn = |text: &str| text.parse().ok().or_else(|| parse_asdot(text));
    let (kind, administrator) = if let Ok(address) = administrator.parse::<Ipv4Addr>() {
        (IPV4_ADDRESS, address.to_bits())
    } else if let Some(long) = administrator.strip_suffix('L') {
        (FOUR_BYTE_AS, asn(long)?)
    } else {
        match asn(administrator)? {
            asn @ ..=0xffff if stated != Some(FOUR_BYTE_AS) => (TWO_BYTE_AS, asn),
            asn => (FOUR_BYTE_AS, asn),
        }
    };
    let value = match kind {
        TWO_BYTE_AS => u64::from(administrator) << 32 | u64::from(number.parse::<u32>().ok()?),
        _ => u64::from(administrator) << 16 | u64::from(number.parse::<u16>().ok()?),
    };
    stated.is_none_or(|it| it == kind).then_some((kind, value))
}

impl ParseError {
    fn new(what: &'static str, text: &str) -> Self {
        let text = text.to_owned();
        Self { what, text }
    }
}

fn to_text(kind: u16, bits: u64) -> String {
    let (wide, narrow) = ((bits >> 16) as u32, bits as u16);
    match u8::try_from(kind) {
        Ok(TWO_BYTE_AS) => format!("{}:{}", (bits >> 32) as u16, bits as u32),
        Ok(IPV4_ADDRESS) => format!("{}:{narrow}", Ipv4Addr::from_bits(wide)),
        Ok(FOUR_BYTE_AS) if wide <= 0xffff => format!("{wide}L:{narrow}"),
        Ok(FOUR_BYTE_AS) => format!("{wide}:{narrow}"),
        _ => format!("{bits:#018x}"),
    }
}

/// What keeps the same prefix in two VPNs apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct RouteDistinguisher(pub(crate) u64);

impl RouteDistinguisher {
    pub(crate) fn has_known_type(self) -> bool {
        self.0 >> 48 <= FOUR_BYTE_AS.into()
    }
}

impl FromStr for RouteDistinguisher {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        // FRR and BIRD may put the type first.
        let typed = || {
            let (kind, rest) = text.split_once(':')?;
            parse(rest, Some(kind.parse().ok()?))
        };
        let (kind, value) = (parse(text, None).or_else(typed))
            .ok_or_else(|| ParseError::new("route distinguisher", text))?;
        Ok(Self(u64::from(kind) << 48 | value))
    }
}

impl TryFrom<String> for RouteDistinguisher {
    type Error = ParseError;

    fn try_from(text: String) -> Result<Self, ParseError> {
        text.parse()
    }
}

impl fmt::Display for RouteDistinguisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&to_text((self.0 >> 48) as u16, self.0))
    }
}

/// A prefix of the VPN with this distinguisher, or of the global table.
#[derive(Clone, Copy)]
pub(crate) struct VrfPrefix {
    pub rd: Option<RouteDistinguisher>,
    pub prefix: IpNet,
}

impl VrfPrefix {
    pub fn global(prefix: IpNet) -> Self {
        Self { rd: None, prefix }
    }
}

/// The extended community that says which VRFs import a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct RouteTarget(u64);

impl RouteTarget {
    pub(crate) fn from_community(community: u64) -> Option<Self> {
        let [kind, subtype, ..] = community.to_be_bytes();
        (kind <= FOUR_BYTE_AS && subtype == ROUTE_TARGET_SUBTYPE).then_some(Self(community))
    }

    pub(crate) fn community(self) -> u64 {
        self.0
    }
}

impl FromStr for RouteTarget {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        // Junos and SR OS print `target:` first, and FRR and IOS print `RT:`.
        let is_tag = |tag: &str| {
            ["target", "rt"]
                .iter()
                .any(|it| it.eq_ignore_ascii_case(tag))
        };
        let tagged = text.split_once(':').filter(|(tag, _)| is_tag(tag));
        let (kind, value) = parse(tagged.map_or(text, |(_, rest)| rest), None)
            .ok_or_else(|| ParseError::new("route target", text))?;
        let head = u16::from_be_bytes([kind, ROUTE_TARGET_SUBTYPE]);
        Ok(Self(u64::from(head) << 48 | value))
    }
}

impl TryFrom<String> for RouteTarget {
    type Error = ParseError;

    fn try_from(text: String) -> Result<Self, ParseError> {
        text.parse()
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&to_text((self.0 >> 56) as u16, self.0))
    }
}

crate::serialize_as_text!(RouteDistinguisher, RouteTarget);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_written_form_has_the_bytes_of_its_rfc() {
        for (text, rd, target) in [
            ("65000:70000", 0x0000_fde8_0001_1170, 0x0002_fde8_0001_1170),
            ("192.0.2.1:7", 0x0001_c000_0201_0007, 0x0102_c000_0201_0007),
            ("4200000000:7", 0x0002_fa56_ea00_0007, 0x0202_fa56_ea00_0007),
            ("65000L:7", 0x0002_0000_fde8_0007, 0x0202_0000_fde8_0007),
        ] {
            assert_eq!(text.parse(), Ok(RouteDistinguisher(rd)));
            assert_eq!(text.parse(), Ok(RouteTarget(target)));
            assert_eq!(RouteDistinguisher(rd).to_string(), text);
            assert_eq!(RouteTarget(target).to_string(), text);
        }
    }

    #[test]
    fn other_makes_notations_give_the_same_bytes() {
        for (text, plain) in [
            ("1.10:1", "65546:1"),
            ("65535.65535:65535", "4294967295:65535"),
            ("0.65000:70000", "65000:70000"),
            ("65546L:1", "65546:1"),
            ("1.10L:1", "65546:1"),
        ] {
            assert_eq!(text.parse(), Ok(plain.parse::<RouteTarget>().unwrap()));
            assert_eq!(
                text.parse::<RouteDistinguisher>().unwrap().to_string(),
                plain
            );
        }
        for text in ["target:1.10:1", "RT:65546:1", "rt:65546L:1"] {
            assert_eq!(text.parse(), Ok(RouteTarget(0x0202_0001_000a_0001)));
            assert!(text.parse::<RouteDistinguisher>().is_err());
        }
        for (text, rd) in [
            ("0:65000:7", Some(0x0000_fde8_0000_0007)),
            ("1:192.0.2.1:7", Some(0x0001_c000_0201_0007)),
            ("2:1.10:7", Some(0x0002_0001_000a_0007)),
            ("2:65000:7", Some(0x0002_0000_fde8_0007)),
            ("0:65546:7", None),
            ("0:65000L:7", None),
            ("1:65000:7", None),
            ("2:192.0.2.1:7", None),
            ("3:1:7", None),
        ] {
            assert_eq!(text.parse().ok(), rd.map(RouteDistinguisher), "{text}");
        }
    }

    #[test]
    fn text_that_does_not_fit_six_bytes_is_refused() {
        for text in [
            "",
            "1",
            "1:",
            "a:1",
            "70000:70000",
            "1.2.3.4:65536",
            "1:2:3",
            "1.10:65536",
            "65536.1:1",
            "1.65536:1",
            "1.:1",
            ".1:1",
            "1.+1:1",
            "1.010:1",
            "1.2.3:1",
            "1L:65536",
            "1.2.3.4L:1",
            "origin:1:1",
        ] {
            assert!(text.parse::<RouteTarget>().is_err(), "{text:?}");
        }
    }
}
