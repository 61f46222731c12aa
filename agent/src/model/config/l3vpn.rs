//! `[[l3vpn]]`.

use std::collections::BTreeSet;
use std::sync::Arc;

use bgp_srv6::VrfConfig;
use dataplane_shim::{Behavior, EncapMode, KeyId, VrfName};

use super::locators;
use super::policies::Color;
use super::reader::Table;
use super::resource::{Resource, Usage};
use super::statement::{Settings, Statement};
use super::value::{FromValue, Value, keyword};
use crate::model::report::Origin;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct L3vpn {
    pub origin: Origin,
    /// The route distinguisher and targets. The resolver adds the SIDs.
    pub bgp: VrfConfig,
    pub locator: String,
    pub redistribute: BTreeSet<Protocol>,
    /// The behaviour of the SID for IPv4 routes. The global table has none (RFC 9252, 5.4).
    pub ipv4_behavior: Option<Behavior>,
    pub ipv6_behavior: Behavior,
    pub mode: EncapMode,
    pub hmac_key: Option<KeyId>,
}

impl L3vpn {
    /// One behaviour for each SID that it needs.
    pub fn behaviors(&self) -> impl Iterator<Item = &Behavior> {
        let ipv4 = self.ipv4_behavior.iter();
        ipv4.filter(|ipv4| **ipv4 != self.ipv6_behavior)
            .chain([&self.ipv6_behavior])
    }
}

/// Where a route to be advertised comes from. Each stands for its IPv4 and its IPv6 form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Connected,
    Static,
    Kernel,
    Bgp,
    Ospf,
    Isis,
    Rip,
}

impl FromValue for Protocol {
    fn from_value(value: Value) -> Result<Self, String> {
        let words = [
            ("connected", Self::Connected),
            ("static", Self::Static),
            ("kernel", Self::Kernel),
            ("bgp", Self::Bgp),
            ("ospf", Self::Ospf),
            ("isis", Self::Isis),
            ("rip", Self::Rip),
        ];
        keyword(value, &words)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum SidAllocation {
    PerFamily,
    PerVrf,
}

impl FromValue for SidAllocation {
    fn from_value(value: Value) -> Result<Self, String> {
        keyword(
            value,
            &[("per-family", Self::PerFamily), ("per-vrf", Self::PerVrf)],
        )
    }
}

pub(super) fn read(table: &Table, settings: &Settings) -> Option<Statement> {
    if !settings.has_bgp {
        table.reject("bgp", "[[l3vpn]] needs a [bgp] table");
    }
    let vrf: Option<VrfName> = table.require("vrf");
    let vpn = read_vpn(table, &vrf.clone().unwrap_or_default(), settings);
    Some(Statement::L3vpn(vrf?, Arc::new(vpn?)))
}

pub(super) fn usages(vrf: &VrfName, vpn: &L3vpn) -> Vec<Usage> {
    let mut usages = vec![Usage::owning("vrf", Resource::L3vpn(vrf.clone()))];
    usages.extend(vpn.bgp.rd.map(|rd| Usage::owning("rd", Resource::Rd(rd))));
    usages
}

fn read_vpn(table: &Table, vrf: &VrfName, settings: &Settings) -> Option<L3vpn> {
    let global = vrf.is_default() && !["rd", "import", "export"].iter().any(|key| table.has(key));
    let mut bgp = VrfConfig::default();
    bgp.rd = if global {
        table.get("rd")
    } else {
        table.require("rd")
    };
    bgp.color = table.get::<Color>("color").map(|color| color.0);
    bgp.import = table.list("import").unwrap_or_default();
    bgp.export = table.list("export").unwrap_or_default();
    if let (Some(_), Err(error)) = (bgp.rd, bgp.validate(vrf.as_str())) {
        table.reject("export", error);
    }
    let redistribute = table.list::<Protocol>("redistribute").unwrap_or_default();
    let mode = table.get("mode").unwrap_or(EncapMode::EncapReduced);
    let hmac_key = settings.security.named(table);
    if !matches!(mode, EncapMode::Encap | EncapMode::EncapReduced) {
        table.reject(
            "mode",
            "an L3VPN encapsulates IP packets: use \"encap\" or \"encap-reduced\"",
        );
    }
    let vrf = || vrf.clone();
    let (ipv4, ipv6) = match table.get("sid-allocation") {
        Some(SidAllocation::PerVrf) => (
            Behavior::EndDt46 { vrf: vrf() },
            Behavior::EndDt46 { vrf: vrf() },
        ),
        _ => (
            Behavior::EndDt4 { vrf: vrf() },
            Behavior::EndDt6 { vrf: vrf() },
        ),
    };
    let locator = locators::named_or_only(table, "[[l3vpn]]", settings)?;
    Some(L3vpn {
        origin: table.origin(),
        bgp,
        locator: locator.name.clone(),
        redistribute: redistribute.into_iter().collect(),
        ipv4_behavior: (!global).then_some(ipv4),
        ipv6_behavior: ipv6,
        mode,
        hmac_key,
    })
}
