//! Local SIDs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;

use crate::{
    Account, Appliance, Circuit, InterfaceName, KeyId, Netfilter, Proxy, SegmentList, TableFree,
    Vlans, VrfName,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sid {
    pub behavior: Behavior,
    pub flavors: Flavors,
}

impl From<Behavior> for Sid {
    fn from(behavior: Behavior) -> Self {
        let flavors = Flavors::default();
        Self { behavior, flavors }
    }
}

/// An endpoint behaviour (RFC 8986, section 4).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Behavior {
    End,
    EndX(Adjacency),
    EndT {
        vrf: VrfName,
    },
    /// Sends the frame out of a circuit, with that circuit's tags.
    EndDx2(Circuit),
    /// The frame's own tags choose the circuit, two before one, and give way to that circuit's.
    EndDx2v(BTreeMap<Vlans, Circuit>),
    EndDx4(Adjacency),
    EndDx6(Adjacency),
    EndDt4 {
        vrf: VrfName,
    },
    EndDt6 {
        vrf: VrfName,
    },
    EndDt46 {
        vrf: VrfName,
    },
    EndB6Encaps(Binding),
    EndB6EncapsRed(Binding),
    /// End, or as the last segment decapsulation, and out by the way that the SID itself names.
    EndTf(TableFree),
    /// End, while the inner packet passes netfilter's prerouting, forward and postrouting hooks.
    EndAnNf(Netfilter),
    /// End.AS, End.AD or End.AM.
    Proxy(Proxy, Appliance),
    /// Linux's End.B6: it puts a second SRH in front of the packet's own, which it does not advance.
    EndB6Insert(Binding),
    /// Linux's End, followed by the `lwt_seg6local` program that is pinned at this path.
    EndBpf {
        program: PathBuf,
    },
}

impl Behavior {
    /// The name as the RFC spells it.
    pub const fn name(&self) -> &'static str {
        match self {
            Self::End => "End",
            Self::EndX(_) => "End.X",
            Self::EndT { .. } => "End.T",
            Self::EndDx2(_) => "End.DX2",
            Self::EndDx2v(_) => "End.DX2V",
            Self::EndDx4(_) => "End.DX4",
            Self::EndDx6(_) => "End.DX6",
            Self::EndDt4 { .. } => "End.DT4",
            Self::EndDt6 { .. } => "End.DT6",
            Self::EndDt46 { .. } => "End.DT46",
            Self::EndB6Encaps(_) => "End.B6.Encaps",
            Self::EndB6EncapsRed(_) => "End.B6.Encaps.Red",
            Self::EndTf(_) => "End.TF",
            Self::EndAnNf(_) => "End.AN.NF",
            Self::Proxy(Proxy::Static { .. }, _) => "End.AS",
            Self::Proxy(Proxy::Dynamic, _) => "End.AD",
            Self::Proxy(Proxy::Masquerading { .. }, _) => "End.AM",
            Self::EndB6Insert(_) => "End.B6.Insert",
            Self::EndBpf { .. } => "End.BPF",
        }
    }

    /// The VRF in which the behaviour looks packets up, or in which its neighbour or port lies.
    pub fn vrf(&self) -> Option<&VrfName> {
        match self {
            Self::EndT { vrf }
            | Self::EndDt4 { vrf }
            | Self::EndDt6 { vrf }
            | Self::EndDt46 { vrf } => Some(vrf),
            Self::EndDx2(circuit) => circuit.interface.vrf(),
            Self::Proxy(_, appliance) => appliance.out.vrf(),
            _ => self.adjacency().map(Adjacency::vrf),
        }
    }

    /// Whether it takes the payload out of the tunnel, and so must be the last segment.
    pub const fn decapsulates(&self) -> bool {
        matches!(
            self,
            Self::EndDx2(_)
                | Self::EndDx2v(_)
                | Self::EndDx4(_)
                | Self::EndDx6(_)
                | Self::EndDt4 { .. }
                | Self::EndDt6 { .. }
                | Self::EndDt46 { .. }
        )
    }

    /// Whether it is a service that could take a packet for another SID out of its tunnel.
    pub fn uncovers_global_ipv6(&self) -> bool {
        matches!(
            self,
            Self::EndDt6 { .. } | Self::EndDt46 { .. } | Self::EndDx6(_)
        ) && self.vrf().is_some_and(VrfName::is_default)
    }

    pub const fn adjacency(&self) -> Option<&Adjacency> {
        match self {
            Self::EndX(to) | Self::EndDx4(to) | Self::EndDx6(to) => Some(to),
            _ => None,
        }
    }

    pub const fn binding(&self) -> Option<&Binding> {
        match self {
            Self::EndB6Encaps(to) | Self::EndB6EncapsRed(to) | Self::EndB6Insert(to) => Some(to),
            _ => None,
        }
    }
}

/// The neighbour of a cross-connect.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Adjacency {
    pub vrf: VrfName,
    pub nexthop: IpAddr,
    /// Without one, the next hop's connected subnet tells which.
    pub interface: Option<InterfaceName>,
}

impl Adjacency {
    /// The interface's VRF, if its name has one.
    pub fn vrf(&self) -> &VrfName {
        let named = self.interface.as_ref().and_then(InterfaceName::vrf);
        named.unwrap_or(&self.vrf)
    }
}

/// What a binding SID steers into.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Binding {
    /// They share traffic by flow, in proportion to their weights.
    pub lists: Vec<(SegmentList, NonZeroU16)>,
    pub hmac_key: Option<KeyId>,
    /// One for each of `lists`, if they are a policy's.
    pub accounts: Vec<Account>,
}

/// RFC 8986, section 4.16, which are for End, End.X and End.T; and RFC 9800.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flavors {
    pub psp: bool,
    pub usp: bool,
    pub usd: bool,
    /// A decapsulating behaviour ignores it: its SID's prefix already leaves out the argument.
    pub csid: Option<Csid>,
}

impl Flavors {
    /// As the configuration spells them.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let csid = self.csid.map(|csid| csid.flavor().name());
        let plain = [(self.psp, "psp"), (self.usp, "usp"), (self.usd, "usd")];
        let plain = plain
            .into_iter()
            .filter_map(|(set, name)| set.then_some(name));
        plain.chain(csid)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CsidFlavor {
    Next,
    Replace,
}

impl CsidFlavor {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Next => "next-csid",
            Self::Replace => "replace-csid",
        }
    }
}

/// How a SID is compressed (RFC 9800).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Csid {
    flavor: CsidFlavor,
    block_bits: u8,
    csid_bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CsidError {
    #[error("block-bits and csid-bits must be positive multiples of 8 that add up to at most 120")]
    Lengths,
    #[error("with replace-csid, csid-bits is 16 or 32")]
    ReplaceLength,
}

impl Csid {
    /// `csid_bits` is the length of the locator-node and the function together.
    pub fn new(flavor: CsidFlavor, block_bits: u8, csid_bits: u8) -> Result<Self, CsidError> {
        let whole_bytes = |bits: u8| bits > 0 && bits.is_multiple_of(8);
        if !whole_bytes(block_bits)
            || !whole_bytes(csid_bits)
            || block_bits.saturating_add(csid_bits) > 120
        {
            return Err(CsidError::Lengths);
        }
        if flavor == CsidFlavor::Replace && !matches!(csid_bits, 16 | 32) {
            return Err(CsidError::ReplaceLength);
        }
        Ok(Self {
            flavor,
            block_bits,
            csid_bits,
        })
    }

    pub const fn flavor(self) -> CsidFlavor {
        self.flavor
    }

    pub const fn block_bits(self) -> u8 {
        self.block_bits
    }

    pub const fn csid_bits(self) -> u8 {
        self.csid_bits
    }
}
