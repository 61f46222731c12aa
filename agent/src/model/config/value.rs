//! The kinds of value in the file, each with a message for when it is wrong.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use bgp_srv6::{RouteDistinguisher, RouteTarget};
use dataplane_shim::{EncapMode, InterfaceName, VrfName};
use ipnet::{IpNet, Ipv6Net};

use super::error::nearest;
pub use super::field::Value;

/// `PATH_MAX`, and far more than a name needs.
const MAX_TEXT: usize = 4096;

pub trait FromValue: Sized {
    fn from_value(value: Value) -> Result<Self, String>;
}

fn expected(what: &str, found: Value) -> String {
    let found = found.type_name();
    let article = if found.starts_with(['a', 'i']) {
        "an"
    } else {
        "a"
    };
    format!("expected {what}, found {article} {found}")
}

pub fn string<'a>(value: Value<'a>) -> Result<&'a str, String> {
    let text = value.as_str();
    text.ok_or_else(|| expected("a string in quotes", value))
}

pub fn parsed_as<T: FromStr>(value: Value, what: &str) -> Result<T, String> {
    let text = string(value)?;
    let result = text.trim().parse();
    result.map_err(|_| format!("{text:?} is not {what}"))
}

/// A string that names something, in which a pasted character would go unseen and unmatched.
fn name<'a>(value: Value<'a>) -> Result<&'a str, String> {
    let text = string(value)?;
    match text
        .chars()
        .find(|c| matches!(c, '\u{ad}' | '\u{200b}' | '\u{2060}' | '\u{feff}'))
    {
        Some(unseen) => Err(format!(
            "it contains the invisible character {}",
            unseen.escape_unicode()
        )),
        None => Ok(text),
    }
}

/// One of a few words, in any letter case, and with `_` or `-`.
pub fn keyword<T: Copy>(value: Value, words: &[(&str, T)]) -> Result<T, String> {
    let text = string(value)?;
    let word = text.trim().replace('_', "-");
    let found = words.iter().find(|(w, _)| w.eq_ignore_ascii_case(&word));
    found.map(|(_, meaning)| *meaning).ok_or_else(|| {
        let names = words.iter().map(|(word, _)| *word);
        match nearest(text, names.clone()) {
            Some(meant) => format!("unknown value {text:?}; did you mean {meant:?}?"),
            None => format!(
                "{text:?} is not one of {}",
                Vec::from_iter(names).join(", ")
            ),
        }
    })
}

impl FromValue for bool {
    fn from_value(value: Value) -> Result<Self, String> {
        let flag = value.as_bool();
        flag.ok_or_else(|| expected("true or false, without quotes", value))
    }
}

/// An integer from `MIN` to `MAX`.
pub struct Bounded<T, const MIN: i64, const MAX: i64>(pub T);

impl<T: TryFrom<i64>, const MIN: i64, const MAX: i64> FromValue for Bounded<T, MIN, MAX> {
    fn from_value(value: Value) -> Result<Self, String> {
        bounded(value, MIN, MAX).map(Self)
    }
}

pub fn bounded<T: TryFrom<i64>>(value: Value, least: i64, most: i64) -> Result<T, String> {
    let integer = value.as_integer();
    let integer = integer.ok_or_else(|| expected("a whole number, without quotes", value))?;
    integer
        .get()
        .filter(|number| (least..=most).contains(number))
        .and_then(|number| T::try_from(number).ok())
        .ok_or_else(|| format!("{integer} is not from {least} to {most}"))
}

impl FromValue for String {
    fn from_value(value: Value) -> Result<Self, String> {
        match string(value)? {
            "" => Err("it is empty".to_owned()),
            text if text.len() > MAX_TEXT => Err(format!("it is longer than {MAX_TEXT} bytes")),
            text if text.contains(char::is_control) => {
                Err("it contains a control character".to_owned())
            }
            text => Ok(text.to_owned()),
        }
    }
}

impl FromValue for PathBuf {
    fn from_value(value: Value) -> Result<Self, String> {
        String::from_value(value).map(Self::from)
    }
}

/// Reads types whose own errors name the value and the cause.
macro_rules! from_str {
    ($($name:ty),+) => {$(
        impl FromValue for $name {
            fn from_value(value: Value) -> Result<Self, String> {
                Self::from_str(name(value)?.trim()).map_err(|error| error.to_string())
            }
        }
    )+};
}

from_str!(VrfName, InterfaceName, RouteDistinguisher, RouteTarget);
from_str!(zapi::Version);

impl FromValue for zapi::RouteType {
    fn from_value(value: Value) -> Result<Self, String> {
        let word = string(value)?.trim().to_ascii_lowercase();
        Self::from_str(&word).map_err(|error| error.to_string())
    }
}

impl FromValue for Ipv4Addr {
    fn from_value(value: Value) -> Result<Self, String> {
        parsed_as(value, "an IPv4 address")
    }
}

/// The address of one host: a neighbor, a gateway or a source.
impl FromValue for IpAddr {
    fn from_value(value: Value) -> Result<Self, String> {
        let address = parsed_as::<Self>(value, "an IP address")?.to_canonical();
        if address.is_unspecified() || address.is_multicast() {
            return Err(format!("{address} is not a unicast address"));
        }
        Ok(address)
    }
}

/// An address that can be routed to: a segment or an outer source.
impl FromValue for Ipv6Addr {
    fn from_value(value: Value) -> Result<Self, String> {
        parsed_as(value, "an IPv6 address").and_then(routable)
    }
}

pub fn routable(address: Ipv6Addr) -> Result<Ipv6Addr, String> {
    if crate::model::locator::is_routable(address) {
        Ok(address)
    } else {
        Err(format!("{address} is not a routable unicast address"))
    }
}

impl FromValue for SocketAddr {
    fn from_value(value: Value) -> Result<Self, String> {
        let what = "an address and a port, as in \"127.0.0.1:9816\" or \"[::]:1179\"";
        match parsed_as::<Self>(value, what)? {
            address if address.port() == 0 => Err("the port cannot be 0".to_owned()),
            address => Ok(address),
        }
    }
}

/// A prefix, or an address as the prefix of just that address.
impl FromValue for IpNet {
    fn from_value(value: Value) -> Result<Self, String> {
        let text = string(value)?.trim();
        let (address, length) = text.split_once('/').unzip();
        // The standard library refuses 010.0.0.1, which some read as octal; `ipnet` would not.
        let address = address.unwrap_or(text).parse::<IpAddr>().ok();
        let prefix = address.and_then(|address| match length {
            Some(length) => Self::new(address, length.parse().ok()?).ok(),
            None => Some(address.into()),
        });
        match prefix {
            None => Err(format!("{text:?} is not an IP prefix")),
            Some(prefix) if prefix != prefix.trunc() => Err(format!(
                "{prefix} has host bits set; did you mean \"{}\"?",
                prefix.trunc()
            )),
            Some(prefix) => Ok(prefix),
        }
    }
}

impl FromValue for Ipv6Net {
    fn from_value(value: Value) -> Result<Self, String> {
        match IpNet::from_value(value)? {
            IpNet::V6(prefix) => Ok(prefix),
            IpNet::V4(prefix) => Err(format!("{prefix} is IPv4, and only IPv6 will do")),
        }
    }
}

impl FromValue for EncapMode {
    fn from_value(value: Value) -> Result<Self, String> {
        let modes = [
            ("encap", Self::Encap),
            ("encap-reduced", Self::EncapReduced),
            ("insert", Self::Insert),
            ("encap-l2", Self::EncapL2),
            ("encap-l2-reduced", Self::EncapL2Reduced),
        ];
        keyword(value, &modes)
    }
}

pub fn parse_mac(text: &str) -> Result<[u8; 6], &'static str> {
    let byte = |part: &str| {
        let is_hex = (1..=2).contains(&part.len()) && part.bytes().all(|c| c.is_ascii_hexdigit());
        u8::from_str_radix(part, 16).ok().filter(|_| is_hex)
    };
    let bytes: Option<Vec<u8>> = text.split([':', '-']).map(byte).collect();
    (bytes.and_then(|bytes| bytes.try_into().ok()))
        .ok_or("a MAC address is six bytes in hexadecimal, as in 02:00:00:00:00:3a")
}

/// A password. It has no `Display` and no `Serialize`, and `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl FromValue for Secret {
    fn from_value(value: Value) -> Result<Self, String> {
        String::from_value(value).map(Self)
    }
}
