//! The shape of a compressed SID (RFC 9800), which the configuration and the resolver share.

use std::net::Ipv6Addr;

use bgp_srv6::SidStructure;
use dataplane_shim::{Behavior, Csid, CsidFlavor};
use ipnet::Ipv6Net;

use crate::model::locator::{Locator, significant_bits};

pub const DEFAULT_BLOCK_BITS: u8 = 32;
pub const DEFAULT_CSID_BITS: u8 = 16;
/// With 16-bit C-SIDs, values from here up are by convention local to a node, and no node's id.
pub const FIRST_LOCAL_CSID: u128 = 0xe000;

/// A C-SID flavour, with the lengths that the file states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compression {
    pub flavor: CsidFlavor,
    pub block_bits: Option<u8>,
    pub csid_bits: Option<u8>,
}

impl Compression {
    pub const NEXT: Self = Self {
        flavor: CsidFlavor::Next,
        block_bits: None,
        csid_bits: None,
    };

    /// The SID's lengths, and the prefix that matches it with any argument. An `address` of 128
    /// bits has no length of its own.
    pub fn shape(
        self,
        address: Ipv6Net,
        locator: Option<&Locator>,
    ) -> Result<(Ipv6Net, Csid), String> {
        let block =
            (self.block_bits.or(locator.map(|it| it.block_bits))).unwrap_or(DEFAULT_BLOCK_BITS);
        let used = significant_bits(address.addr());
        let stated = Some(address.prefix_len()).filter(|length| *length < 128);
        let in_locator = locator.map(|locator| match locator.prefix.prefix_len() {
            length if used <= length => length,
            length => length + locator.function_bits,
        });
        let end = stated.or(in_locator.filter(|end| *end >= used));
        let bits = self.csid_bits.unwrap_or_else(|| match end {
            Some(end) => end.saturating_sub(block),
            None => (used.saturating_sub(block).max(1)).next_multiple_of(DEFAULT_CSID_BITS),
        });
        let sid = address.addr();
        let csid = Csid::new(self.flavor, block, bits).map_err(|why| {
            format!("{sid} has {block} block bits and {bits} C-SID bits, but {why}")
        })?;
        if stated.is_none() && used > block + bits {
            return Err(format!(
                "{sid} has bits set beyond its {block} block bits and {bits} C-SID bits"
            ));
        }
        Ok((
            Ipv6Net::new_assert(sid, stated.unwrap_or(block + bits)),
            csid,
        ))
    }
}

/// The lengths of a service SID that can end a REPLACE-CSID sequence, by what BGP says of it.
/// Its structure must account for all of its bits (RFC 9800, section 6.1).
pub fn replace_csid(behavior: bgp_srv6::Behavior, parts: SidStructure) -> Option<Csid> {
    let bits = parts.node_bits.checked_add(parts.function_bits)?;
    let csid = Csid::new(CsidFlavor::Replace, parts.block_bits, bits).ok()?;
    let is_whole = parts.argument_bits == 128 - parts.block_bits - bits;
    (is_whole && behavior.is_replace_csid_service()).then_some(csid)
}

/// Whether the behaviour is the last of any segment list.
pub fn decapsulates(behavior: &Behavior) -> bool {
    use Behavior::{EndDt4, EndDt6, EndDt46, EndDx2, EndDx2v, EndDx4, EndDx6};
    matches!(
        behavior,
        EndDx2(_)
            | EndDx2v(_)
            | EndDx4(_)
            | EndDx6(_)
            | EndDt4 { .. }
            | EndDt6 { .. }
            | EndDt46 { .. }
    )
}

/// The 16 bits after the SID's locator, if it has a function and they could be a node's id.
pub fn low_function(sid: Ipv6Addr, locator_bits: u8) -> Option<u16> {
    let function = sid.to_bits().checked_shl(locator_bits.into())?;
    (function != 0 && function >> 112 < FIRST_LOCAL_CSID).then_some((function >> 112) as u16)
}

/// `block:function` for the SID `block:node:function`, where that cannot be another node's locator.
/// It is what a container holds once the node's own C-SID has been shifted out, or was left out.
pub fn without_node(sid: Ipv6Addr, locator: &Locator) -> Option<Ipv6Addr> {
    let conventional = locator.usid && (locator.node_bits, locator.function_bits) == (16, 16);
    let shift = 96u8
        .checked_sub(locator.block_bits)
        .filter(|_| conventional)?;
    let bits = sid.to_bits();
    let (node, function) = (bits >> shift >> 16 & 0xffff, bits >> shift & 0xffff);
    let fits = node < FIRST_LOCAL_CSID && function >= FIRST_LOCAL_CSID;
    (fits && significant_bits(sid) <= 128 - shift)
        .then(|| (bits ^ node << shift << 16 ^ function << shift | function << shift << 16).into())
}
