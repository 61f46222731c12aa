//! `[[l2vpn]]`.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use bgp_srv6::{LineConfig, MAX_LINE_ID, RouteDistinguisher};
use dataplane_shim::{Behavior, Circuit, EncapMode, InnerType, KeyId, SegmentList, Vlans};
use ipnet::Ipv6Net;
use toml::de::DeValue;

use super::circuits::{self, Circuits};
use super::locators::{self, LocatorConfig};
use super::policies::{Color, PolicyNames};
use super::reader::{Table, Unique};
use super::routes::read_segments;
use super::security::Security;
use super::sids::{self, SidConfig};
use super::value::{Bounded, FromValue, keyword};
use super::{Rank, SharedMap, Startup};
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
    fn from_value(value: &DeValue) -> Result<Self, String> {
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

/// The rest of the file, which lines refer to and must not clash with.
pub struct Context<'a> {
    pub startup: &'a Startup,
    pub locators: &'a [LocatorConfig],
    pub keys: &'a Security,
    pub policies: &'a PolicyNames<'a>,
    pub sids: &'a [(Rank, SidConfig)],
}

/// `addresses` are those of local SIDs.
pub fn read(
    top: &Table,
    file: &Context,
    addresses: &mut Unique<Ipv6Net>,
) -> SharedMap<String, L2vpn> {
    let (mut names, mut circuits) = (Unique::new(), Circuits::new());
    let (mut tags, mut identities) = (BTreeMap::new(), Unique::new());
    let lines = top.tables("l2vpn", |table| {
        let name: Option<String> = table.require("name");
        let line = read_line(table, name.as_deref().unwrap_or_default(), file);
        let (name, line) = name.zip(line)?;
        names.check(table, "name", name.clone(), format_args!("line {name:?}"));
        circuits.check(table, &line.circuit);
        file.startup
            .check_listed(table, "interface", &line.circuit.interface);
        check_proxies(table, &line.circuit, file.sids);
        if let Some(sid) = line.local_sid {
            if line.carried.is_empty() || !tags.contains_key(&sid) {
                addresses.check(table, "local-sid", sid.into(), format_args!("SID {sid}"));
            }
            if !line.carried.is_empty() {
                let tags = tags.entry(sid).or_insert_with(circuits::Carried::new);
                tags.check(table, line.carried, &format!(" of SID {sid}"));
            }
        }
        if let Some(&LineConfig { rd, local_id, .. }) = line.evpn() {
            if !top.has("bgp") {
                table.reject("rd", "an EVPN line needs a [bgp] table");
            }
            let what = format_args!("local-id {local_id} with route distinguisher {rd}");
            identities.check(table, "local-id", (rd, local_id), what);
        }
        Some((name, line))
    });
    lines.into_iter().collect()
}

fn read_line(table: &Table, name: &str, file: &Context) -> Option<L2vpn> {
    let is_evpn = EVPN_KEYS.iter().any(|key| table.has(key));
    let circuit = read_circuit(table);
    let carried = table.get::<Vlans>("carried-vlan");
    let local_sid: Option<Ipv6Addr> = table.get("local-sid");
    let policy = file.policies.named(table);
    let hmac_key = file.keys.named(table);
    let mtu = table.get::<Bounded<u16, 0, 65535>>("mtu").map(|mtu| mtu.0);
    let mode = read_mode(table, is_evpn);
    let (far_end, locator) = match is_evpn {
        true => (
            read_evpn(table, name),
            locators::named_or_only(table, "an EVPN line", file.locators),
        ),
        false => (read_static(table), locators::named(table, file.locators)),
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

/// An Ethernet proxy takes its ports whole, and so does a line without a VLAN.
fn check_proxies(table: &Table, circuit: &Circuit, sids: &[(Rank, SidConfig)]) {
    let port = &circuit.interface;
    let user = sids
        .iter()
        .map(|(_, sid)| sid)
        .find(|sid| match &sid.behavior {
            Behavior::Proxy(_, to) if [&to.out, &to.back].contains(&port) => {
                to.inner == InnerType::Ethernet || circuit.vlans.is_empty()
            }
            _ => false,
        });
    if let Some(sid) = user {
        let name = sid.behavior.name();
        let why =
            format!("{port} leads to the appliance of an {name} SID, so it cannot carry this line");
        table.reject("interface", why);
    }
}
