//! IPv6 unicast (RFC 2545), which is the global table's family (RFC 9252, 5.4).

use std::net::IpAddr;

use bytes::BytesMut;
use ipnet::IpNet;

use super::{AddressFamily, Descriptor, Entry, Family, prefix};
use crate::Config;
use crate::codec::{NextHopFormat, NextHopVersion, Parsed, bit_string};
use crate::export::{ExportAttributes, Exports};
use crate::rib::{AdvertisementId, Rib};
use crate::sid::Label;
use crate::vpn::VrfPrefix;

#[derive(Default)]
pub(crate) struct Ipv6Unicast;

impl AddressFamily for Ipv6Unicast {
    type Nlri = IpNet;

    const DESCRIPTOR: Descriptor = Descriptor {
        afi: 2,
        safi: 1,
        name: "ipv6-unicast",
        next_hop: NextHopFormat {
            has_rd: false,
            version: NextHopVersion::Ipv6,
        },
    };

    fn parse(input: &[u8]) -> Parsed<'_, Entry<IpNet>> {
        let (input, (bits, bytes)) = bit_string(input)?;
        let entry = match prefix::parse(bits, bytes, false) {
            Some(prefix) => Entry::Route(prefix, None),
            None => Entry::Unreadable(prefix::IMPOSSIBLE_LENGTH),
        };
        Ok((input, entry))
    }

    fn emit(nlri: IpNet, _: Option<u32>, out: &mut BytesMut) {
        prefix::emit(&[], nlri, out);
    }

    fn import(
        &mut self,
        rib: &mut Rib,
        local: &Config,
        advertisement: AdvertisementId,
        nlri: Self::Nlri,
        label: Option<Label>,
    ) {
        rib.insert(local, advertisement, VrfPrefix::global(nlri), label);
    }

    fn withdraw(&mut self, rib: &mut Rib, neighbor: IpAddr, nlri: IpNet) {
        rib.remove(neighbor, Family::Ipv6Unicast, VrfPrefix::global(nlri));
    }

    fn nlri_of(VrfPrefix { rd, prefix }: VrfPrefix) -> Option<IpNet> {
        (rd.is_none() && prefix.addr().is_ipv6()).then_some(prefix)
    }

    fn export<'a>(
        &'a self,
        exports: &'a Exports,
        nlri: IpNet,
    ) -> Option<(ExportAttributes<'a>, u32)> {
        Some((exports.attributes(VrfPrefix::global(nlri))?, 0))
    }
}
