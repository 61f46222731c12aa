//! `[[l2vpn]]`.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::sync::Arc;

use bgp_srv6::{LineConfig, MAX_LINE_ID, RouteDistinguisher};
use dataplane_shim::{Behavior, Circuit, EncapMode, KeyId, SegmentList, Vlans};
use ipnet::Ipv6Net;

use super::circuits;
use super::locators;
use super::policies::{self, Color};
use super::reader::Table;
use super::resource::{Resource, Role, Usage};
use super::routes::read_segments;
use super::sids::{self, SidConfig};
use super::statement::{Settings, Statement};
use super::value::{Bounded, FromValue, Value, keyword};
use crate::model::report::{LineService, Origin};

/// Any of them makes a line an EVPN one.
const EVPN_KEYS: [&str; 5] = ["rd", "import", "export", "local-id", "remote-id"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct L2vpn {
    pub origin: Origin,
    pub circuit: Circuit,
    /// The tags by which an End.DX2V tells this line's frames, in both directions.
    pub carried: Vlans,
    /// At least one of this and `locator` is set.
    pub local_sid: Option<Ipv6Addr>,
    pub locator: Option<String>,
    pub far_end: FarEnd,
    /// The policy whose lists lead to the far end.
    pub policy: Option<String>,
    /// An L2 mode.
    pub mode: EncapMode,
    pub hmac_key: Option<KeyId>,
    /// If not the port's. With 0, the far end's is not checked.
    pub mtu: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FarEnd {
    /// The whole way, which ends with the far end's SID.
    Segments(SegmentList),
    /// The far end's SID, unless the policy's lists end with it.
    BehindPolicy(Option<Ipv6Addr>),
    /// The resolver adds the SID and the MTU.
    Evpn(LineConfig),
}

impl FromValue for LineService {
    fn from_value(value: Value) -> Result<Self, String> {
        keyword(value, &[("vlan-based", Self::VlanBased)])
    }
}

impl L2vpn {
    pub fn service(&self) -> Option<LineService> {
        (self.circuit.vlans.is_vlan_based()).then_some(LineService::VlanBased)
    }

    /// How many tags of the line's its frames wear across the core.
    pub fn tags_in_core(&self) -> usize {
        match self.service() {
            Some(LineService::VlanBased) => self.circuit.vlans.as_slice().len(),
            None => self.carried.as_slice().len(),
        }
    }

    pub fn evpn(&self) -> Option<&LineConfig> {
        match &self.far_end {
            FarEnd::Evpn(bgp) => Some(bgp),
            _ => None,
        }
    }
}

/// The SIDs that end the lines. Lines that share an address share an End.DX2V.
pub fn line_sids<'a>(lines: impl IntoIterator<Item = &'a L2vpn>) -> Vec<SidConfig> {
    let (mut sids, mut shared) = (Vec::new(), BTreeMap::new());
    for line in lines {
        let sid = |behavior| SidConfig {
            address: line.local_sid.map(Ipv6Net::from),
            locator: line.locator.clone(),
            ..SidConfig::new(behavior, Origin::L2vpn)
        };
        if line.carried.is_empty() {
            sids.push(sid(Behavior::EndDx2(line.circuit.clone())));
            continue;
        }
        let empty = || sid(Behavior::EndDx2v(BTreeMap::new()));
        let sid = shared.entry(line.local_sid).or_insert_with(empty);
        if let Behavior::EndDx2v(table) = &mut sid.behavior {
            table.insert(line.carried, line.circuit.clone());
        }
    }
    sids.extend(shared.into_values());
    sids
}

pub(super) fn read(table: &Table, settings: &Settings) -> Option<Statement> {
    let name: Option<String> = table.require("name");
    let line = read_line(table, name.as_deref().unwrap_or_default(), settings);
    let (name, line) = name.zip(line)?;
    (settings.startup).check_listed(table, "interface", &line.circuit.interface);
    if line.evpn().is_some() && !settings.has_bgp {
        table.reject("rd", "an EVPN line needs a [bgp] table");
    }
    Some(Statement::L2vpn(name, Arc::new(line)))
}

pub(super) fn usages(name: &str, line: &L2vpn) -> Vec<Usage> {
    let (port, vlans) = (line.circuit.interface.clone(), line.circuit.vlans.ids());
    let place = match vlans.is_empty() {
        true => Resource::WholePort(port.clone()),
        false => Resource::TaggedPort(port.clone()),
    };
    let mut usages = Vec::from_iter(line.policy.as_deref().map(Usage::of_policy));
    usages.extend([
        Usage::owning("name", Resource::LineName(name.into())),
        Usage::owning("interface", Resource::Circuit(port, vlans)),
        Usage::new("interface", Role::Uses, place),
    ]);
    match line.local_sid {
        Some(sid) if line.carried.is_empty() => {
            usages.push(Usage::owning("local-sid", Resource::Sid(sid.into())));
        }
        Some(sid) => {
            let tags = |role, it| Usage::new("carried-vlan", role, Resource::CarriedVlan(sid, it));
            usages.push(Usage::new(
                "local-sid",
                Role::Shares,
                Resource::Sid(sid.into()),
            ));
            usages.push(tags(Role::Owns, line.carried));
            usages.extend(circuits::outer_tag(line.carried).map(|it| tags(Role::Shares, it)));
        }
        None => {}
    }
    let identity = line.evpn().map(|it| Resource::LineId(it.rd, it.local_id));
    usages.extend(identity.map(|it| Usage::owning("local-id", it)));
    usages
}

fn read_line(table: &Table, name: &str, settings: &Settings) -> Option<L2vpn> {
    let is_evpn = EVPN_KEYS.iter().any(|key| table.has(key));
    let circuit = read_circuit(table);
    let carried = table.get::<Vlans>("carried-vlan");
    let local_sid: Option<Ipv6Addr> = table.get("local-sid");
    let policy = policies::named(table);
    let hmac_key = settings.security.named(table);
    let mtu = table.get::<Bounded<u16, 0, 65535>>("mtu").map(|mtu| mtu.0);
    let mode = read_mode(table, is_evpn);
    let (far_end, locator) = match is_evpn {
        true => (
            read_evpn(table, name),
            locators::named_or_only(table, "an EVPN line", settings),
        ),
        false => (read_static(table), locators::named(table, settings)),
    };
    if let Some(sid) = local_sid {
        sids::check_address(table, "local-sid", sid.into(), locator);
    }
    if table.has("carried-vlan") && carried.is_none() {
        return None;
    }
    Some(L2vpn {
        origin: table.origin(),
        circuit: circuit?,
        carried: carried.unwrap_or_default(),
        local_sid,
        locator: locator.map(|locator| locator.name.clone()),
        far_end: far_end?,
        policy,
        mode,
        hmac_key,
        mtu,
    })
}

fn read_circuit(table: &Table) -> Option<Circuit> {
    let (circuit, service) = (circuits::read(table), table.get("service"));
    let Some(LineService::VlanBased) = service else {
        return circuit;
    };
    if !table.has("vlan") {
        let why = "a VLAN-based line needs `vlan`; a whole port's frames keep their tags anyway";
        table.reject("service", why);
    } else if table.has("carried-vlan") {
        let why = "a VLAN-based line carries its circuit's own tags, so it has no `carried-vlan`";
        table.reject("service", why);
    }
    circuit.map(|circuit| Circuit {
        vlans: circuit.vlans.vlan_based(),
        ..circuit
    })
}

/// By default a static line encapsulates as a `[[route]]` does, and an EVPN one as an L3VPN.
fn read_mode(table: &Table, is_evpn: bool) -> EncapMode {
    match table.get("mode") {
        None if is_evpn => EncapMode::EncapL2Reduced,
        Some(EncapMode::EncapReduced | EncapMode::EncapL2Reduced) => EncapMode::EncapL2Reduced,
        None | Some(EncapMode::Encap | EncapMode::EncapL2) => EncapMode::EncapL2,
        Some(EncapMode::Insert) => {
            let why = "a line encapsulates frames: use \"encap\" or \"encap-reduced\"";
            table.reject("mode", why);
            EncapMode::EncapL2
        }
    }
}

fn refuse(table: &Table, keys: &[&'static str], why: &str) {
    table.allow(keys);
    for key in keys.iter().filter(|key| table.has(key)) {
        table.reject(key, format!("`{key}` {why}"));
    }
}

fn read_static(table: &Table) -> Option<FarEnd> {
    let why = "is for an EVPN line, which has `rd`, `local-id` and `remote-id`";
    table.allow(&EVPN_KEYS);
    refuse(table, &["color", "transpose"], why);
    if !table.has("local-sid") {
        let why = "[[l2vpn]] needs `local-sid`, or for EVPN `rd`, `local-id` and `remote-id`";
        table.reject("local-sid", why);
    } else if !["segments", "policy", "remote-sid"]
        .iter()
        .any(|key| table.has(key))
    {
        let why = "a static line needs `segments`, `policy` or `remote-sid`";
        table.reject("segments", why);
    }
    let (segments, remote) = (read_segments(table), table.get("remote-sid"));
    if table.has("policy") {
        return Some(FarEnd::BehindPolicy(remote));
    }
    let before = segments.iter().flat_map(SegmentList::as_slice).copied();
    let all = Vec::from_iter(before.chain(remote));
    let list = (!all.is_empty()).then(|| SegmentList::try_from(all))?;
    let list = list.map_err(|error| table.reject("remote-sid", error));
    list.ok().map(FarEnd::Segments)
}

fn read_evpn(table: &Table, name: &str) -> Option<FarEnd> {
    let why = "is for a static line; an EVPN line learns its far end, and can follow a `policy`";
    refuse(table, &["segments", "remote-sid"], why);
    refuse(
        table,
        &["carried-vlan"],
        "is for a static line; each EVPN line has a SID of its own",
    );
    let id = |key| table.require::<Bounded<u32, 1, { MAX_LINE_ID as i64 }>>(key);
    let (local, remote) = (id("local-id"), id("remote-id"));
    let rd: Option<RouteDistinguisher> = table.require("rd");
    let targets = |key| {
        if table.is_empty(key) {
            table.reject(key, format!("an EVPN line needs a route target in `{key}`"));
        }
        table.list(key).unwrap_or_default()
    };
    let (import, export) = (targets("import"), targets("export"));
    let (color, transpose) = (table.get::<Color>("color"), table.get("transpose"));

    let mut bgp = LineConfig::new(rd?, local?.0, remote?.0);
    (bgp.import, bgp.export) = (import, export);
    bgp.color = color.map(|color| color.0);
    bgp.transpose = transpose.unwrap_or(false);
    if let Err(error) = bgp.validate(name) {
        table.reject("export", error);
    }
    Some(FarEnd::Evpn(bgp))
}
