//! What the engine knows about a packet on its way, and how that way can end early.

use dataplane_model::InterfacePolicy;

use crate::icmp::IcmpError;
use crate::insert::Inserted;
use crate::wire::Family;
use crate::{DropCause, DropReason, Packet, PortId, SidSlot, VrfId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Port(PortId),
    /// Routed to srv6d by the kernel.
    Host,
    /// Made by the engine: an ICMP error.
    Engine,
}

/// What the engine knows about a packet besides its bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PacketMeta {
    /// Of the outermost header.
    pub family: Family,
    /// Where the next lookup is made.
    pub vrf: VrfId,
    /// Takes the place of the next lookup: this SID's own hops.
    pub exit: Option<SidSlot>,
    /// Where the packet's sender is, and so where errors go.
    pub home: VrfId,
    pub origin: Origin,
    /// Of the port that it came in on.
    pub policy: InterfacePolicy,
    /// A service SID of the default VRF took it out of a tunnel, so it comes from outside the domain.
    pub uncovered: bool,
    /// The offset of the SRH whose HMAC is right; 0 once that has been removed.
    pub verified: Option<usize>,
    /// This router has already been counted as a hop in the outermost header.
    pub aged: bool,
    /// No ICMP error is sent about it.
    pub mute: bool,
    pub lookups: u8,
    pub hash: Option<u64>,
    /// The packet inside, if this router encapsulated it. Errors are reported to its sender.
    pub inner: Option<Inner>,
    /// What this router inserted into that packet, or into the only one.
    pub inserted: Option<Inserted>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Inner {
    pub family: Family,
    pub vrf: VrfId,
    pub len: usize,
    /// As they were at the encapsulation.
    pub lookups: u8,
    pub exit: Option<SidSlot>,
}

impl PacketMeta {
    #[inline]
    pub fn new(family: Family, vrf: VrfId, origin: Origin) -> Self {
        Self {
            family,
            vrf,
            exit: None,
            home: vrf,
            origin,
            policy: InterfacePolicy::default(),
            uncovered: false,
            verified: None,
            aged: !matches!(origin, Origin::Port(_)),
            mute: false,
            lookups: 0,
            hash: None,
            inner: None,
            inserted: None,
        }
    }

    /// For a packet whose inside is about to change, so that no fault may undo this router's own
    /// encapsulation. Errors then go to the outer source, as they do for any other router's.
    #[inline]
    pub fn as_transit(self) -> Self {
        match (self.inner, self.inserted) {
            (None, None) => self,
            _ => Self {
                lookups: self.lookups,
                mute: self.mute,
                ..Self::new(self.family, self.vrf, Origin::Engine)
            },
        }
    }

    /// Counts this router as a hop, unless it has been.
    #[inline]
    pub fn age(&mut self, packet: &mut Packet<'_>) -> Result<(), Fault> {
        if self.aged {
            return Ok(());
        }
        match self.family.hop_limit(packet.bytes())? {
            0 | 1 => return Err(Fault::new(DropReason::HopLimit, IcmpError::TimeExceeded)),
            limit => self.family.set_hop_limit(packet.bytes_mut(), limit - 1)?,
        }
        self.aged = true;
        Ok(())
    }
}

/// Why a packet goes no further, and what its sender is told.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fault {
    pub reason: DropReason,
    pub cause: Option<DropCause>,
    pub error: Option<IcmpError>,
}

impl Fault {
    pub fn new(reason: DropReason, error: IcmpError) -> Self {
        Self {
            error: Some(error),
            ..reason.into()
        }
    }

    pub fn too_big(mtu: usize) -> Self {
        Self::new(DropReason::TooBig, IcmpError::TooBig { mtu })
    }
}

impl From<DropReason> for Fault {
    fn from(reason: DropReason) -> Self {
        Self {
            reason,
            cause: None,
            error: None,
        }
    }
}

impl From<DropCause> for Fault {
    fn from(cause: DropCause) -> Self {
        Self {
            cause: Some(cause),
            ..cause.reason().into()
        }
    }
}
