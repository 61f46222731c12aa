//! Functions that have the values of node ids, and so must be kept out of containers' way.
//!
//! `block:2:3::` is the uN of node 2 and then node 3, unless node 2 has a function 3: that is the
//! longer match. Functions are meant to start at `e000`, but zebra counts from 1 in a uSID locator
//! that has no `format`. Other routers' adjacency SIDs are not known here, so they are inferred.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use dataplane_shim::Csid;
use ipnet::Ipv6Net;

use super::packing::Structures;
use super::{Resolver, VpnNexthop};
use crate::model::csid::low_function;

/// A function up to this was probably counted to, so its router has others that are not known.
const LAST_COUNTED: u16 = 0xff;

/// How a SID got its function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Numbering {
    /// From this router's zebra. The other routers of its block are taken to be set up alike.
    Zebra,
    Unknown,
}

impl Numbering {
    /// For a SID of this router, by FRR's word for the protocol that made it.
    pub fn of(protocol: Option<&str>) -> Self {
        match protocol {
            Some("isis" | "ospf" | "bgp") => Self::Zebra,
            _ => Self::Unknown,
        }
    }
}

/// Each entry is the length of a block with its node id, and a prefix in which any function below
/// `e000` may exist: a block, a locator, or one function.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LowFunctions(BTreeSet<(u8, Ipv6Net)>);

fn locator_bits(csid: Csid) -> u8 {
    csid.block_bits() + csid.csid_bits()
}

fn low_function_of(structures: &Structures, sid: Ipv6Addr) -> Option<(Csid, u16)> {
    let csid = structures.next_csid(sid)?;
    Some((csid, low_function(sid, locator_bits(csid))?))
}

/// The block, the locator and the function of `sid`, as entries.
fn scopes(sid: Ipv6Addr, csid: Csid) -> [(u8, Ipv6Net); 3] {
    let locator = locator_bits(csid);
    [csid.block_bits(), locator, (locator + 16).min(128)]
        .map(|length| (locator, Ipv6Net::new_assert(sid, length).trunc()))
}

impl LowFunctions {
    /// What the SID shows, unless that is known already.
    fn inference(
        &self,
        structures: &Structures,
        (sid, numbering): (Ipv6Addr, Numbering),
    ) -> Option<(u8, Ipv6Net)> {
        let (csid, function) = low_function_of(structures, sid)?;
        let [block, locator, itself] = scopes(sid, csid);
        let scope = match (numbering, function) {
            (Numbering::Zebra, ..=LAST_COUNTED) => block,
            (Numbering::Unknown, 1..=LAST_COUNTED) => locator,
            _ => itself,
        };
        let is_known = [block, locator, scope].iter().any(|it| self.0.contains(it));
        (!is_known).then_some(scope)
    }

    /// Whether the owner of `first` might take what follows it in a container for a function.
    pub fn clashes(&self, (first, csid): (Ipv6Addr, Csid), next: Ipv6Addr) -> bool {
        let locator = locator_bits(csid);
        let pair = (first.to_bits() | next.to_bits() << csid.block_bits() >> locator).into();
        low_function(pair, locator).is_some()
            && scopes(pair, csid).iter().any(|it| self.0.contains(it))
    }
}

fn of_service(service: &VpnNexthop) -> (Ipv6Addr, Numbering) {
    (service.sid, Numbering::Unknown)
}

impl Resolver {
    /// A SID that someone else has made on this router, or with `None` has not.
    pub fn set_foreign_sid(&mut self, prefix: Ipv6Net, numbering: Option<Numbering>) {
        let old = match numbering {
            Some(numbering) => self.foreign_sids.insert(prefix, numbering),
            None => self.foreign_sids.remove(&prefix),
        };
        let structures = &self.headend.structures;
        self.stale |= old != numbering && low_function_of(structures, prefix.addr()).is_some();
    }

    pub(super) fn low_functions(&self, structures: &Structures) -> LowFunctions {
        let services = self.path_sets().flat_map(|(_, _, services)| services);
        let foreign = (self.foreign_sids.iter()).map(|(sid, numbering)| (sid.addr(), *numbering));
        let mut found = LowFunctions::default();
        for sid in foreign.chain(services.map(of_service)) {
            let inferred = found.inference(structures, sid);
            found.0.extend(inferred);
        }
        found
    }

    /// Whether lists must be packed again because of these SIDs.
    pub(super) fn has_new_low_function(&self, services: &[VpnNexthop]) -> bool {
        let structures = &self.headend.structures;
        let mut sids = services.iter().map(of_service);
        sids.any(|sid| {
            structures
                .low_functions
                .inference(structures, sid)
                .is_some()
        })
    }
}
