//! `[[policy]]` (RFC 9256) and `[[csid]]`.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;

use dataplane_shim::{
    Behavior, Binding, Csid, CsidFlavor, EncapMode, KeyId, Path, SegmentList, Via,
};
use ipnet::Ipv6Net;
use toml::de::DeValue;

use super::behaviors::read_lengths;
use super::error::nearest;
use super::locators::{self, LocatorConfig};
use super::rank::Rank;
use super::reader::{Table, Unique};
use super::routes::{read_segments, read_weight};
use super::security::Security;
use super::sids::{self, SidConfig};
use super::value::{Bounded, FromValue, keyword, parsed_as};
use crate::model::csid::{DEFAULT_BLOCK_BITS, DEFAULT_CSID_BITS};
use crate::model::report::Origin;

/// RFC 9256, section 2.7.
const DEFAULT_PREFERENCE: u32 = 100;

pub type Color = Bounded<u32, 1, 0xffff_ffff>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub name: String,
    /// Who stated the policy itself: all but its candidate paths.
    pub origin: Origin,
    pub rank: Rank,
    /// The colour and the endpoint, without which no BGP route is steered into it.
    pub key: Option<(u32, IpAddr)>,
    pub mode: EncapMode,
    pub hmac_key: Option<KeyId>,
    /// Whether its traffic may go another way while it is down.
    pub fallback: bool,
    pub binding_sid: Option<SidConfig>,
    /// The most preferred first.
    pub candidates: Vec<CandidatePath>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CandidatePath {
    pub name: Option<String>,
    /// RFC 9256, section 2.3.
    pub origin: Origin,
    pub preference: u32,
    pub lists: Vec<(SegmentList, NonZeroU16)>,
}

impl Policy {
    pub fn lists(&self) -> impl Iterator<Item = &SegmentList> {
        let lists = self
            .candidates
            .iter()
            .flat_map(|candidate| &candidate.lists);
        lists.map(|(list, _)| list)
    }

    /// Every path that it could ever take, as written.
    pub fn paths(&self) -> Vec<Path> {
        let (mode, hmac_key) = (self.mode, self.hmac_key);
        let via = |segments| Via::Segments {
            segments,
            mode,
            hmac_key,
        };
        self.lists().cloned().map(via).map(Path::from).collect()
    }
}

/// An address, which may be the null endpoint `::` or `0.0.0.0`.
struct Endpoint(IpAddr);

impl FromValue for Endpoint {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        match parsed_as::<IpAddr>(value, "an IP address")? {
            null if null.is_unspecified() => Ok(Self(null)),
            _ => IpAddr::from_value(value).map(Self),
        }
    }
}

/// `addresses` are those of local SIDs, which a binding SID may not share.
pub fn read(
    top: &Table,
    locators: &[LocatorConfig],
    keys: &Security,
    addresses: &mut Unique<Ipv6Net>,
) -> Vec<Policy> {
    let (mut names, mut identities) = (Unique::new(), Unique::new());
    top.tables("policy", |table| {
        let color = table.get::<Color>("color").map(|color| color.0);
        let endpoint = table.get::<Endpoint>("endpoint").map(|endpoint| endpoint.0);
        if table.has("color") != table.has("endpoint") {
            let why = "`color` and `endpoint` go together; the endpoint \"::\" stands for none";
            table.reject("color", why);
        }
        let fallback = table.get("fallback").unwrap_or(true);
        let key = color.zip(endpoint);
        if let Some((color, endpoint)) = key {
            let what = format_args!("a policy with color {color} and endpoint {endpoint}");
            identities.check(table, "color", (color, endpoint), what);
        }
        let mode = table.get("mode").unwrap_or_default();
        let behavior: fn(Binding) -> Behavior = match mode {
            EncapMode::Encap => Behavior::EndB6Encaps,
            EncapMode::EncapReduced => Behavior::EndB6EncapsRed,
            EncapMode::Insert => Behavior::EndB6Insert,
            EncapMode::EncapL2 | EncapMode::EncapL2Reduced => {
                let why = "a policy's mode is \"encap\", \"encap-reduced\" or \"insert\"";
                table.reject("mode", why);
                Behavior::EndB6Encaps
            }
        };
        let hmac_key = keys.named(table);
        let address = table.get::<Ipv6Addr>("binding-sid").map(Ipv6Net::from);
        let locator = locators::named(table, locators);
        if let Some(address) = address {
            sids::check_address(table, "binding-sid", address, locator);
            addresses.check(table, "binding-sid", address, format_args!("SID {address}"));
        }
        let candidates = read_candidates(table);
        let name: String = table.require("name")?;
        names.check(table, "name", name.clone(), format_args!("policy {name:?}"));

        let lists = Vec::new();
        let binding_sid = (address.is_some() || locator.is_some()).then(|| SidConfig {
            address,
            locator: locator.map(|locator| locator.name.clone()),
            policy: Some(name.clone()),
            ..SidConfig::new(
                behavior(Binding {
                    lists,
                    hmac_key,
                    accounts: Vec::new(),
                }),
                Origin::Policy,
            )
        });
        Some(Policy {
            name,
            origin: table.origin(),
            rank: table.rank(),
            key,
            mode,
            hmac_key,
            fallback,
            binding_sid,
            candidates,
        })
    })
}

fn read_candidates(policy: &Table) -> Vec<CandidatePath> {
    if policy.is_empty("candidate") {
        policy.reject("candidate", "[[policy]] needs a [[policy.candidate]]");
    }
    let mut preferences = Unique::new();
    let mut candidates = policy.tables("candidate", |table| {
        let preference = table.get::<Bounded<u32, 0, 0xffff_ffff>>("preference");
        let preference = preference.map_or(DEFAULT_PREFERENCE, |preference| preference.0);
        let what = format_args!("a candidate with preference {preference}");
        preferences.check(table, "preference", preference, what);
        if table.has("segments") != table.is_empty("lists") {
            table.reject(
                "lists",
                "[[policy.candidate]] needs one of `segments` and `lists`",
            );
        }
        let mut unique = Unique::new();
        let mut lists = table.tables("lists", |list| {
            if !list.has("segments") {
                list.reject("segments", "each of `lists` needs `segments`");
            }
            let (weight, segments) = (read_weight(list), read_segments(list)?);
            unique.check(list, "segments", segments.clone(), "this segment list");
            Some((segments, weight))
        });
        lists.extend(read_segments(table).map(|only| (only, NonZeroU16::MIN)));
        Some(CandidatePath {
            name: table.get("name"),
            origin: table.origin(),
            preference,
            lists,
        })
    });
    candidates.sort_by_key(|candidate| Reverse(candidate.preference));
    candidates
}

/// The policies that other sections can name.
pub struct PolicyNames<'a> {
    pub in_file: &'a [Policy],
    /// Whether more can be typed in vtysh, so that any name will do.
    pub open: bool,
}

impl PolicyNames<'_> {
    pub fn find(&self, name: &str) -> Option<&Policy> {
        self.in_file.iter().find(|policy| policy.name == name)
    }

    /// The value of the key `policy`, even if there is no such policy.
    pub fn named(&self, table: &Table) -> Option<String> {
        let name: String = table.get("policy")?;
        for key in ["segments", "mode", "hmac-key"]
            .iter()
            .filter(|key| table.has(key))
        {
            table.reject(
                key,
                format!("with `policy`, `{key}` is the policy's to say"),
            );
        }
        if self.find(&name).is_none() && !self.open {
            let meant = nearest(&name, self.in_file.iter().map(|it| it.name.as_str()));
            let hint = meant.map(|meant| format!("; did you mean {meant:?}?"));
            let why = format!(
                "there is no [[policy]] named {name:?}{}",
                hint.unwrap_or_default()
            );
            table.reject("policy", why);
        }
        Some(name)
    }
}

impl FromValue for Option<CsidFlavor> {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        let words = [
            ("next-csid", Some(CsidFlavor::Next)),
            ("replace-csid", Some(CsidFlavor::Replace)),
            ("none", None),
        ];
        keyword(value, &words)
    }
}

/// How the SIDs of other routers are compressed, if they are.
pub fn read_csids(top: &Table) -> Vec<(Ipv6Net, Option<Csid>)> {
    let mut prefixes = Unique::new();
    top.tables("csid", |table| {
        let (block, bits) = read_lengths(table);
        let flavor = table.get("flavor").unwrap_or(Some(CsidFlavor::Next));
        let prefix: Ipv6Net = table.require("prefix")?;
        prefixes.check(table, "prefix", prefix, prefix);
        let Some(flavor) = flavor else {
            if block.or(bits).is_some() {
                table.reject(
                    "flavor",
                    "with the flavor \"none\" there are no lengths to give",
                );
            }
            return Some((prefix, None));
        };
        let block = block.unwrap_or(DEFAULT_BLOCK_BITS);
        let beyond = prefix.prefix_len().saturating_sub(block).max(1);
        let bits = bits.unwrap_or(beyond.next_multiple_of(DEFAULT_CSID_BITS));
        if prefix.prefix_len() > block + bits {
            let why = format!("{prefix} is longer than {block} block bits and {bits} C-SID bits");
            table.reject("prefix", why);
        }
        let csid = Csid::new(flavor, block, bits).map_err(|why| table.reject("csid-bits", why));
        Some((prefix, Some(csid.ok()?)))
    })
}
