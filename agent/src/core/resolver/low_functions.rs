//! Functions that have the values of node ids, and so must be kept out of containers' way.
//!
//! `block:2:3::` is the uN of node 2 and then node 3, unless node 2 has a function 3: that is the
//! longer match. Functions are meant to start at `e000`, but zebra counts from 1 in a uSID locator
//! that has no `format`. Other routers' adjacency SIDs are not known here, so they are inferred.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::Ipv6Addr;

use dataplane_shim::Csid;
use ipnet::Ipv6Net;

use super::dependencies::{Dependencies, Input, Reads};
use super::structures::Structures;
use crate::model::collections::Counts;
use crate::model::csid::low_function;

/// A function up to this was probably counted to, so its router has others that are not known.
const LAST_COUNTED: u16 = 0xff;

/// How a SID got its function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

/// The length of a block with its node id, and a prefix in which any function below `e000` may
/// exist: a block, a locator, or one function.
type Scope = (u8, Ipv6Net);

#[derive(Default)]
pub struct LowFunctions(Counts<Scope>);

fn locator_bits(csid: Csid) -> u8 {
    csid.block_bits() + csid.csid_bits()
}

/// The block, the locator and the function of `sid`.
fn scopes(sid: Ipv6Addr, csid: Csid) -> [Scope; 3] {
    let locator = locator_bits(csid);
    [csid.block_bits(), locator, (locator + 16).min(128)]
        .map(|length| (locator, Ipv6Net::new_assert(sid, length).trunc()))
}

/// What the SID shows.
fn inference(structures: &Structures, (sid, numbering): (Ipv6Addr, Numbering)) -> Option<Scope> {
    let csid = structures.next_csid(sid)?;
    let [block, locator, itself] = scopes(sid, csid);
    Some(match (numbering, low_function(sid, locator_bits(csid))?) {
        (Numbering::Zebra, ..=LAST_COUNTED) => block,
        (Numbering::Unknown, 1..=LAST_COUNTED) => locator,
        _ => itself,
    })
}

impl LowFunctions {
    /// Whether the owner of `first` might take what follows it in a container for a function.
    pub fn clashes(&self, (first, csid): (Ipv6Addr, Csid), next: Ipv6Addr, reads: &Reads) -> bool {
        let locator = locator_bits(csid);
        let pair = (first.to_bits() | next.to_bits() << csid.block_bits() >> locator).into();
        reads.note(Input::Structure(pair));
        low_function(pair, locator).is_some()
            && scopes(pair, csid).iter().any(|it| self.0.contains(it))
    }

    fn replace(&mut self, old: Option<Scope>, new: Option<Scope>, dependencies: &mut Dependencies) {
        let come = new.filter(|scope| self.0.add(*scope));
        let gone = old.filter(|scope| self.0.remove(*scope));
        for (_, prefix) in come.into_iter().chain(gone) {
            dependencies.invalidate_within(Input::Structure, prefix);
        }
    }
}

/// Others' SIDs on this router, and the service SIDs of BGP's paths: how often each is known, and
/// what it shows.
#[derive(Default)]
pub struct KnownSids(BTreeMap<(Ipv6Addr, Numbering), (usize, Option<Scope>)>);

impl KnownSids {
    pub fn add(
        &mut self,
        sid: (Ipv6Addr, Numbering),
        structures: &mut Structures,
        dependencies: &mut Dependencies,
    ) {
        let (count, _) = self.0.entry(sid).or_insert_with(|| {
            let scope = inference(structures, sid);
            structures.low_functions.replace(None, scope, dependencies);
            (0, scope)
        });
        *count += 1;
    }

    pub fn remove(
        &mut self,
        sid: (Ipv6Addr, Numbering),
        structures: &mut Structures,
        dependencies: &mut Dependencies,
    ) {
        if let Entry::Occupied(mut known) = self.0.entry(sid) {
            known.get_mut().0 -= 1;
            if known.get().0 == 0 {
                (structures.low_functions).replace(known.remove().1, None, dependencies);
            }
        }
    }

    /// Follows a change in the structures within `prefix`.
    pub fn reconsider(
        &mut self,
        prefix: Ipv6Net,
        structures: &mut Structures,
        dependencies: &mut Dependencies,
    ) {
        let within =
            (prefix.network(), Numbering::Zebra)..=(prefix.broadcast(), Numbering::Unknown);
        for (sid, (_, scope)) in self.0.range_mut(within) {
            let old = std::mem::replace(scope, inference(structures, *sid));
            structures.low_functions.replace(old, *scope, dependencies);
        }
    }
}
