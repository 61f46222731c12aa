//! What this kernel can do, found by asking it.
//!
//! A probe is a request to replace a route that does not exist. The kernel checks all of it before
//! it finds that out, so the error tells whether it understood, and nothing changes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::Display;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::Ipv6Net;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, LinkMessage};
use netlink_packet_route::route::RouteType;

use super::seg6_settings::Seg6Settings;
use crate::behaviors::{Definition, Seg6Local};
use crate::netlink::Request;
use crate::netlink::route::{self, Encap, MAIN_TABLE, Nexthop, RouteId};
use crate::netlink::seg6::{self, Action, Argument};
use crate::{
    Adjacency, EncapMode, Flavors, HmacFormat, HmacKey, Host, RouteKey, SegmentList, Sid, Via,
    VrfName, behaviors,
};

/// RFC 6666's discard-only prefix.
const NOWHERE: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 0x86);
/// Linux hashes in a buffer of 256 bytes.
const MOST_SIGNED_SEGMENTS: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Feature {
    SourceRoutes,
    Mode(EncapMode),
    Action(Action),
    Flavors(Action, u32),
    Hmac,
    VrfDevices,
}

/// Answers whether the kernel back end could ever install something. Each refusal names what is
/// missing. Every probe is made once.
#[derive(Debug, Default)]
pub struct Capabilities {
    known: RefCell<HashMap<Feature, bool>>,
    is_terse: bool,
}

fn understands(host: &Host, from: Option<Ipv6Net>, encap: Option<Encap>) -> bool {
    const LOOPBACK: u32 = 1;
    let id = RouteId {
        to: IpAddr::V6(NOWHERE).into(),
        from,
        metric: u32::MAX - 86,
    };
    let mut message = route::own_route(MAIN_TABLE, id);
    // Any other route through `lo` becomes a reject route, whose encapsulation is not looked at.
    message.header.kind = RouteType::Local;
    let hop = Nexthop {
        encap,
        ..Nexthop::device(LOOPBACK)
    };
    message
        .attributes
        .extend(route::nexthop_attributes(id.to, &[hop]));
    let request = Request::new(libc::RTM_NEWROUTE, NLM_F_REPLACE, &message);
    let refusal = host.own().connection().transact(&[request]).err();
    !refusal.is_some_and(|refusal| matches!(refusal.errno, libc::EINVAL | libc::EOPNOTSUPP))
}

fn understands_endpoint(host: &Host, action: Action, flavors: u32) -> bool {
    let argument = match action {
        Action::X | Action::Dx6 => Argument::Nexthop(NOWHERE.into()),
        // The kernel answers that no VRF device has this table, if it knows the action at all.
        Action::Dt4 | Action::Dt46 => Argument::VrfTable(MAIN_TABLE),
        _ => Argument::None,
    };
    understands(
        host,
        None,
        Some(seg6::endpoint(action, &argument, flavors, None)),
    )
}

fn probe(host: &Host, feature: Feature) -> bool {
    match feature {
        Feature::SourceRoutes => understands(host, Some(NOWHERE.into()), None),
        Feature::Mode(mode) => {
            understands(host, None, Some(seg6::headend(&NOWHERE.into(), mode, None)))
        }
        Feature::Action(action) => understands_endpoint(host, action, 0),
        // A kernel from before flavours ignores them, and so accepts even one that does not exist.
        Feature::Flavors(action, mask) => {
            !understands_endpoint(host, action, 1 << 31) && understands_endpoint(host, action, mask)
        }
        Feature::Hmac => Seg6Settings::open().is_ok_and(|mut settings| settings.keys().is_ok()),
        // A VRF without a table is never made, but the request loads the module.
        Feature::VrfDevices => {
            let mut message = LinkMessage::default();
            message.attributes = vec![LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Vrf)])];
            let request = Request::new(libc::RTM_NEWLINK, NLM_F_CREATE, &message);
            let refusal = host.own().connection().transact(&[request]).err();
            refusal.is_none_or(|refusal| refusal.errno != libc::EOPNOTSUPP)
        }
    }
}

impl Capabilities {
    pub fn new() -> Self {
        Self::default()
    }

    /// Its refusals do not go on to advise the fast path.
    pub fn without_advice() -> Self {
        Self {
            is_terse: true,
            ..Self::default()
        }
    }

    /// Words a refusal of something that the fast path has.
    fn refusal(&self, why: impl Display) -> String {
        match self.is_terse {
            true => why.to_string(),
            false => format!("{why}; the fast path can do it (dataplane = \"fastpath\")"),
        }
    }

    fn refuse(&self, why: impl Display) -> Result<(), String> {
        Err(self.refusal(why))
    }

    fn has(&self, host: &Host, feature: Feature) -> bool {
        let mut known = self.known.borrow_mut();
        *known.entry(feature).or_insert_with(|| probe(host, feature))
    }

    fn need(&self, host: &Host, feature: Feature, what: &str, needs: &str) -> Result<(), String> {
        if self.has(host, feature) {
            return Ok(());
        }
        self.refuse(format_args!(
            "this kernel cannot do {what}: that needs {needs}"
        ))
    }

    fn need_seg6(&self, host: &Host) -> Result<(), String> {
        self.need(
            host,
            Feature::Mode(EncapMode::Encap),
            "SRv6",
            "CONFIG_IPV6_SEG6_LWTUNNEL",
        )
    }

    /// A VRF that does not exist yet is taken to be a device, if the kernel has those.
    fn need_srv6_in(&self, host: &Host, vrf: &VrfName) -> Result<(), String> {
        match host.place(vrf) {
            Ok(place) if place.namespace == host.own().id() => Ok(()),
            Ok(_) => self.refuse(format_args!(
                "the VRF {vrf} is a namespace, which Linux's SRv6 cannot serve"
            )),
            Err(_) => self.need(host, Feature::VrfDevices, "VRF devices", "CONFIG_NET_VRF"),
        }
    }

    fn need_signing(
        &self,
        host: &Host,
        segments: &SegmentList,
        inserted: bool,
    ) -> Result<(), String> {
        self.need(host, Feature::Hmac, "HMAC", "CONFIG_IPV6_SEG6_HMAC")?;
        if segments.as_slice().len() + usize::from(inserted) > MOST_SIGNED_SEGMENTS {
            return self.refuse(format_args!(
                "Linux signs at most {MOST_SIGNED_SEGMENTS} segments"
            ));
        }
        Ok(())
    }

    /// A route, apart from its paths.
    pub fn route(&self, host: &Host, key: &RouteKey) -> Result<(), String> {
        match key.from {
            Some(_) => self.need(
                host,
                Feature::SourceRoutes,
                "source-specific routes",
                "CONFIG_IPV6_SUBTREES",
            ),
            None => Ok(()),
        }
    }

    /// A path of a route in `vrf`.
    pub fn path(&self, host: &Host, vrf: &VrfName, via: &Via) -> Result<(), String> {
        let Via::Segments {
            segments,
            mode,
            hmac_key,
        } = via
        else {
            return Ok(());
        };
        self.need_seg6(host)?;
        self.need_srv6_in(host, vrf)?;
        if matches!(mode, EncapMode::EncapReduced | EncapMode::EncapL2Reduced) {
            self.need(
                host,
                Feature::Mode(*mode),
                &format!("the mode {mode}"),
                "Linux 6.0",
            )?;
        }
        // After an insertion nothing marks the packet as one to be looked up in the default table.
        if *mode == EncapMode::Insert && !vrf.is_default() {
            return self.refuse("Linux cannot take a packet out of its VRF by inserting an SRH");
        }
        match hmac_key {
            Some(_) => self.need_signing(host, segments, *mode == EncapMode::Insert),
            None => Ok(()),
        }
    }

    /// The way from a circuit into the core.
    pub fn line(&self) -> Result<(), String> {
        self.refuse(
            "Linux's H.Encaps.L2 takes only IP packets that it routes, \
             so it cannot carry a line's frames",
        )
    }

    pub fn hmac_key(&self, host: &Host, key: &HmacKey) -> Result<(), String> {
        self.need(host, Feature::Hmac, "HMAC", "CONFIG_IPV6_SEG6_HMAC")?;
        match key.format {
            HmacFormat::Linux => Ok(()),
            HmacFormat::Rfc8754 => self.refuse("Linux does not have the HMAC format rfc8754"),
        }
    }

    pub fn sid(&self, host: &Host, sid: &Sid) -> Result<(), String> {
        (self.seg6local(host, sid, &*behaviors::of(&sid.behavior))).map(drop)
    }

    /// The SID's `definition` for Linux, if this kernel can follow it.
    pub(super) fn seg6local<'a>(
        &self,
        host: &Host,
        sid: &Sid,
        definition: &'a dyn Definition,
    ) -> Result<&'a dyn Seg6Local, String> {
        let name = sid.behavior.name();
        let lacks = |what: &str| self.refusal(format_args!("Linux does not have {what}"));
        let seg6local = definition.in_linux().ok_or_else(|| lacks(name))?;
        self.need_seg6(host)?;
        if let Some(vrf) = sid.behavior.vrf().filter(|vrf| !vrf.is_default()) {
            self.need_srv6_in(host, vrf)?;
        }
        seg6local.check(Prober {
            host,
            capabilities: self,
            name,
        })?;
        let flavors = super::sids::effective_flavors(sid);
        if flavors != Flavors::default() {
            let names = Vec::from_iter(flavors.names()).join(" and ");
            let what = format!("{name} with {names}");
            let found = seg6local.with_flavors(flavors);
            let (action, version) = found.ok_or_else(|| lacks(&what))?;
            let feature = Feature::Flavors(action, seg6::flavor_mask(flavors));
            self.need(host, feature, &what, version)?;
        }
        Ok(seg6local)
    }
}

/// What a behaviour may ask about the kernel.
#[derive(Clone, Copy)]
pub(crate) struct Prober<'a> {
    pub host: &'a Host,
    capabilities: &'a Capabilities,
    /// The behaviour's.
    name: &'static str,
}

impl Prober<'_> {
    /// For something that the fast path has.
    pub fn refuse(self, why: impl Display) -> Result<(), String> {
        self.capabilities.refuse(why)
    }

    pub fn signing(self, segments: &SegmentList, inserted: bool) -> Result<(), String> {
        (self.capabilities).need_signing(self.host, segments, inserted)
    }

    pub fn vrf_action(self, action: Action, version: &str) -> Result<(), String> {
        let (host, all) = (self.host, self.capabilities);
        all.need(host, Feature::VrfDevices, "VRF devices", "CONFIG_NET_VRF")?;
        let what = format!("{} into a VRF", self.name);
        all.need(host, Feature::Action(action), &what, version)
    }

    /// Linux finds a cross-connect's neighbour by looking its address up in the default table.
    pub fn adjacency(self, to: &Adjacency) -> Result<(), String> {
        let beyond = match to.nexthop {
            IpAddr::V6(address) if address.is_unicast_link_local() => "a link-local next hop",
            _ if !to.vrf().is_default() => "a next hop in a VRF",
            _ => return Ok(()),
        };
        self.refuse(format_args!("Linux's {} cannot reach {beyond}", self.name))
    }
}
