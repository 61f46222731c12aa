//! The flavour and the lengths of the SIDs under each prefix. The longest match counts.

use std::net::Ipv6Addr;

use dataplane_shim::{Csid, CsidFlavor};
use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;

use super::low_functions::LowFunctions;
use crate::model::csid::FIRST_LOCAL_CSID;
use crate::model::locator::{self, Locator};

/// A prefix that has `None` is known not to be compressed.
#[derive(Default)]
pub struct Structures {
    /// From the locators and the file's table.
    configured: PrefixMap<Ipv6Net, Option<Csid>>,
    /// From local SIDs. For one prefix, they overrule the others.
    local: PrefixMap<Ipv6Net, Option<Csid>>,
    pub low_functions: LowFunctions,
}

impl Structures {
    /// For one prefix, the file's table overrules a locator.
    pub fn configure(&mut self, locators: &[Locator], table: &[(Ipv6Net, Option<Csid>)]) {
        self.configured.clear();
        locators.iter().for_each(|it| self.insert_block_of(it));
        (table.iter()).for_each(|(prefix, csid)| self.insert(*prefix, *csid));
    }

    pub fn insert(&mut self, prefix: Ipv6Net, csid: Option<Csid>) {
        self.configured.insert(prefix, csid);
    }

    /// In a uSID locator's block, a node's id alone is that node's uN. Of a function, only its
    /// owner knows whether it shifts.
    pub fn insert_block_of(&mut self, locator: &Locator) {
        let csid = Csid::new(CsidFlavor::Next, locator.block_bits, locator.node_bits);
        let Some(csid) = csid.ok().filter(|_| locator.usid) else {
            return;
        };
        let block = locator::block(locator);
        self.insert(block, Some(csid));
        if locator.node_bits == 16 {
            let first = block.addr().to_bits() | FIRST_LOCAL_CSID << (112 - locator.block_bits);
            let length = locator.block_bits + (FIRST_LOCAL_CSID as u16).leading_ones() as u8;
            self.insert(Ipv6Net::new_assert(first.into(), length), None);
        }
    }

    /// With `None`, no local SID has this prefix. Returns whether that is a change.
    pub fn set_local(&mut self, prefix: Ipv6Net, entry: Option<Option<Csid>>) -> bool {
        let old = match entry {
            Some(csid) => self.local.insert(prefix, csid),
            None => self.local.remove(&prefix),
        };
        old != entry
    }

    pub fn find(&self, sid: Ipv6Addr) -> Option<(Ipv6Net, Option<Csid>)> {
        let matches = [&self.configured, &self.local].map(|table| table.get_lpm(&sid.into()));
        let longest = (matches.into_iter().flatten()).max_by_key(|(prefix, _)| prefix.prefix_len());
        longest.map(|(prefix, csid)| (prefix, *csid))
    }

    /// The lengths of the NEXT-CSID that `address` begins with, if it is known to begin with one.
    pub fn next_csid(&self, address: Ipv6Addr) -> Option<Csid> {
        let csid = self.find(address)?.1;
        csid.filter(|csid| csid.flavor() == CsidFlavor::Next)
    }
}
