//! SRv6 locators, and which of their SIDs FRR's own daemons leave alone.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

/// A locator as configured in FRR. The lengths are those of RFC 8986, section 3.1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Locator {
    pub name: String,
    pub prefix: Ipv6Net,
    pub block_bits: u8,
    pub node_bits: u8,
    /// 16 where FRR's configuration leaves it out.
    pub function_bits: u8,
    pub argument_bits: u8,
    /// `behavior usid`, or a uSID format.
    pub usid: bool,
}

/// With the `usid-f3216` format, functions from here up are the first half of a wide function.
const FIRST_WIDE_FUNCTION: u16 = 0xfff0;

impl Locator {
    /// The SID with this function and a zero argument, or `None` if the function does not fit.
    pub fn sid(&self, function: u64) -> Option<Ipv6Addr> {
        let function = u128::from(function);
        if function.checked_shr(self.function_bits.into())? != 0 {
            return None;
        }
        let placed = function.checked_shl(self.bits_after_function()?)?;
        Some((self.prefix.network().to_bits() | placed).into())
    }

    /// Functions that FRR's daemons will not pick for themselves, the safest first.
    ///
    /// A reservation alone is not enough: zebra's allocator counts upwards without looking at
    /// reserved values, and bgpd 8.4 takes multiples of 0x100 without asking. So this goes down
    /// from the top in pages of 256, and skips each page's first value. The first page is the
    /// one that FRR's SID formats set aside for explicit values: with 16 bits it is
    /// `0xff01..=0xffff`, or `0xfe01..=0xfeff` for a uSID locator.
    pub fn spare_functions(&self) -> impl Iterator<Item = u64> + use<> {
        let last = u64::MAX
            .checked_shr(64u32.saturating_sub(self.function_bits.into()))
            .unwrap_or(0);
        let (low, high) = if self.has_16_bit_usids() {
            // Dynamic uSIDs count up from 0xe000.
            (0xf000, 0xfeff)
        } else {
            (last / 2 + 1, last)
        };
        (low >> 8..=high >> 8)
            .rev()
            .flat_map(|page| (1..=0xff).map(move |offset| page << 8 | offset))
            .filter(move |function| (low..=high).contains(function))
    }

    /// Whether zebra may read this SID as a wide uSID. FRR 10.3 indexes an eight-entry array with
    /// the function of such a SID, so it must never be asked for one.
    pub(crate) fn is_wide_usid(&self, sid: Ipv6Addr) -> bool {
        self.usid_function(sid) >= Some(FIRST_WIDE_FUNCTION)
    }

    /// The SID's function, if this is a locator of 16-bit uSIDs.
    pub(crate) fn usid_function(&self, sid: Ipv6Addr) -> Option<u16> {
        let function = sid.to_bits().checked_shr(self.bits_after_function()?)?;
        self.has_16_bit_usids().then_some(function as u16)
    }

    /// Whether a wide function of the same length would fit behind the function.
    pub(crate) fn has_room_for_wide_function(&self) -> bool {
        self.bits_after_function() >= Some(self.function_bits.into())
    }

    pub(crate) fn has_16_bit_usids(&self) -> bool {
        self.usid && self.function_bits == 16
    }

    fn bits_after_function(&self) -> Option<u32> {
        128u32.checked_sub(u32::from(self.prefix.prefix_len()) + u32::from(self.function_bits))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn locator(prefix: &str, function_bits: u8, usid: bool) -> Locator {
        Locator {
            name: "main".into(),
            prefix: prefix.parse().unwrap(),
            block_bits: 32,
            node_bits: 16,
            function_bits,
            argument_bits: 0,
            usid,
        }
    }

    #[test]
    fn a_function_follows_the_prefix_and_must_fit() {
        let main = locator("fc00:0:1::/48", 16, false);
        assert_eq!(main.sid(0xff01), "fc00:0:1:ff01::".parse().ok());
        assert_eq!(main.sid(0x1_0000), None);
        assert_eq!(locator("fc00::/120", 16, false).sid(1), None);
    }

    #[test]
    fn spare_functions_begin_in_frrs_explicit_ranges() {
        let first = |usid| locator("fc00::/48", 16, usid).spare_functions().next();
        assert_eq!(first(false), Some(0xff01));
        assert_eq!(first(true), Some(0xfe01));
    }

    #[test]
    fn spare_functions_fit_and_avoid_what_bgpd_takes() {
        for bits in [0, 1, 4, 8, 9, 16, 20, 64] {
            let main = locator("fc00::/64", bits, false);
            let spare: Vec<_> = main.spare_functions().take(40_000).collect();
            assert_eq!(spare.is_empty(), bits == 0);
            for function in spare {
                assert!(main.sid(function).is_some(), "{function:#x} in {bits} bits");
                assert_ne!(function % 0x100, 0);
                assert_eq!(function >> (bits - 1), 1);
            }
        }
    }
}
