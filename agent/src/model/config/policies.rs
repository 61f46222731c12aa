//! `[[policy]]` (RFC 9256) and `[[csid]]`.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;
use std::sync::Arc;

use dataplane_shim::{
    Behavior, Binding, Csid, CsidFlavor, EncapMode, KeyId, Path, SegmentList, Via,
};
use ipnet::Ipv6Net;

use super::behaviors::read_lengths;
use super::locators;
use super::rank::Rank;
use super::reader::{Table, Unique};
use super::resource::{Resource, Role, Usage};
use super::routes::{read_segments, read_weight};
use super::sids::{self, SidConfig};
use super::statement::{Settings, Statement};
use super::value::{Bounded, FromValue, Value, keyword, parsed_as};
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

    pub(super) fn usages(&self) -> Vec<Usage> {
        let key = (self.key).map(|(color, endpoint)| Resource::PolicyKey(color, endpoint));
        let address = self.binding_sid.as_ref().and_then(|sid| sid.address);
        let mut usages = Vec::from_iter(key.map(|it| Usage::owning("color", it)));
        usages.extend(address.map(|it| Usage::owning("binding-sid", Resource::Sid(it))));
        if self.name.is_empty() {
            return usages;
        }
        let name = Arc::<str>::from(self.name.as_str());
        usages.push(Usage::owning("name", Resource::PolicyName(name.clone())));
        if self.mode == EncapMode::Insert {
            usages.push(Usage::new(
                "mode",
                Role::Excludes,
                Resource::Ipv4Steering(name),
            ));
        }
        usages
    }
}

/// An address, which may be the null endpoint `::` or `0.0.0.0`.
struct Endpoint(IpAddr);

impl FromValue for Endpoint {
    fn from_value(value: Value) -> Result<Self, String> {
        match parsed_as::<IpAddr>(value, "an IP address")? {
            null if null.is_unspecified() => Ok(Self(null)),
            _ => IpAddr::from_value(value).map(Self),
        }
    }
}

/// Without a valid name it is still made, with an empty one, so that its clashes are told.
pub(super) fn read(table: &Table, settings: &Settings) -> Statement {
    let color = table.get::<Color>("color").map(|color| color.0);
    let endpoint = table.get::<Endpoint>("endpoint").map(|endpoint| endpoint.0);
    if table.has("color") != table.has("endpoint") {
        let why = "`color` and `endpoint` go together; the endpoint \"::\" stands for none";
        table.reject("color", why);
    }
    let fallback = table.get("fallback").unwrap_or(true);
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
    let hmac_key = settings.security.named(table);
    let address = table.get::<Ipv6Addr>("binding-sid").map(Ipv6Net::from);
    let locator = locators::named(table, settings);
    if let Some(address) = address {
        sids::check_address(table, "binding-sid", address, locator);
    }
    let candidates = read_candidates(table);
    let name: String = table.require("name").unwrap_or_default();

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
    Statement::Policy(Arc::new(Policy {
        name,
        origin: table.origin(),
        rank: table.rank(),
        key: color.zip(endpoint),
        mode,
        hmac_key,
        fallback,
        binding_sid,
        candidates,
    }))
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

/// The value of the key `policy`. The validator checks that there is such a policy.
pub fn named(table: &Table) -> Option<String> {
    let name: String = table.get("policy")?;
    for key in ["segments", "mode", "hmac-key"] {
        if table.has(key) {
            table.reject(
                key,
                format!("with `policy`, `{key}` is the policy's to say"),
            );
        }
    }
    Some(name)
}

impl FromValue for Option<CsidFlavor> {
    fn from_value(value: Value) -> Result<Self, String> {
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
