//! Endpoint behaviours (RFC 8986, section 4, and RFC 9800), a file for each kind of work.

mod authenticate;
mod csid;
mod decapsulate;
mod echo;
mod end;
mod proxy;
mod table_free;
mod walk;

use dataplane_model::{CsidFlavor, Flavors};

pub use self::proxy::{ProxyIn, ProxyOut, Towards};
pub(crate) use self::table_free::Direct;
pub use self::table_free::TableFreePorts;
use self::walk::Found;
use crate::hmac::Digests;
use crate::icmp::{IcmpError, Problem};
use crate::meta::{Fault, PacketMeta};
use crate::wire::{Family, SrhHeader, protocol};
use crate::{ByVlans, CircuitOut, DropReason, FilterId, Hops, Packet, SidSlot, Tables, VrfId};

/// A behaviour with its names resolved.
#[derive(Clone, Debug)]
pub enum Endpoint {
    End,
    X(Hops),
    T(VrfId),
    /// With the neighbour's VRF, from which errors about the inner packet are sent.
    Dx4(VrfId, Hops),
    Dx6(VrfId, Hops),
    Dt4(VrfId),
    Dt6(VrfId),
    Dt46(VrfId),
    /// End.B6.Encaps and End.B6.Encaps.Red, as its hops encapsulate.
    B6(Hops),
    TableFree(TableFreePorts),
    /// End.DX2V, and End.DX2 as the table whose only entry has no tags.
    Dx2(ByVlans<CircuitOut>),
    /// End.AN.NF. `argument` picks the SID's bits that are the mark.
    Netfilter {
        filter: FilterId,
        argument: u32,
    },
    Proxy(ProxyOut),
}

impl Endpoint {
    /// Where packets go next, if that is not for a lookup to say.
    #[inline]
    pub(crate) fn hops(&self) -> Option<&Hops> {
        match self {
            Self::X(hops) | Self::Dx4(_, hops) | Self::Dx6(_, hops) | Self::B6(hops) => Some(hops),
            _ => None,
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::End => "End",
            Self::X(_) => "End.X",
            Self::T(_) => "End.T",
            Self::Dx4(..) => "End.DX4",
            Self::Dx6(..) => "End.DX6",
            Self::Dt4(_) => "End.DT4",
            Self::Dt6(_) => "End.DT6",
            Self::Dt46(_) => "End.DT46",
            Self::B6(_) => "End.B6.Encaps",
            Self::TableFree(_) => "End.TF",
            Self::Dx2(circuits) if circuits.has_tags() => "End.DX2V",
            Self::Dx2(_) => "End.DX2",
            Self::Netfilter { .. } => "End.AN.NF",
            Self::Proxy(ProxyOut { inner: None, .. }) => "End.AM",
            Self::Proxy(ProxyOut { learned: None, .. }) => "End.AS",
            Self::Proxy(_) => "End.AD",
        }
    }

    /// Whether it must be the last segment.
    #[inline]
    fn is_final(&self) -> bool {
        !matches!(
            self,
            Self::End
                | Self::X(_)
                | Self::T(_)
                | Self::B6(_)
                | Self::TableFree(_)
                | Self::Netfilter { .. }
                | Self::Proxy(_)
        )
    }

    /// The VRF that the next segment is looked up in, if it is at once.
    #[inline]
    pub(crate) fn transit_vrf(&self) -> Option<VrfId> {
        match self {
            Self::End => Some(VrfId::DEFAULT),
            Self::T(vrf) => Some(*vrf),
            _ => None,
        }
    }

    /// The VRF that an inner packet of this family goes on in, if the behaviour takes one out.
    #[inline]
    pub(crate) fn inner_vrf(&self, family: Family, flavors: Flavors) -> Option<VrfId> {
        match (self, family) {
            (Self::Dt4(vrf) | Self::Dx4(vrf, _), Family::V4)
            | (Self::Dt6(vrf) | Self::Dx6(vrf, _), Family::V6)
            | (Self::Dt46(vrf), _) => Some(*vrf),
            (Self::TableFree(_), _) => Some(VrfId::DEFAULT),
            (Self::T(vrf), _) if flavors.usd => Some(*vrf),
            (Self::End | Self::X(_), _) if flavors.usd => Some(VrfId::DEFAULT),
            _ => None,
        }
    }
}

fn parameter_problem(reason: DropReason, problem: Problem, pointer: usize) -> Fault {
    Fault::new(reason, IcmpError::ParameterProblem { problem, pointer })
}

/// One packet at one SID.
pub(crate) struct Visit<'a, 'p, 't> {
    pub tables: &'t Tables,
    pub digests: &'a mut Digests,
    pub slot: SidSlot,
    pub endpoint: &'t Endpoint,
    pub flavors: &'t Flavors,
    pub packet: &'a mut Packet<'p>,
    pub meta: &'a mut PacketMeta,
    pub then: Then<'t>,
}

/// What is left to do after a visit.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Then<'t> {
    LookUp,
    /// End.TF: the packet is to leave this way at once.
    Send(Direct<'t>),
    /// The frame at this offset is to leave by a circuit.
    Circuit(&'t ByVlans<CircuitOut>, usize),
    /// With the mark.
    Netfilter(FilterId, u32),
    Appliance(&'t ProxyOut),
}

impl Visit<'_, '_, '_> {
    /// Readies the packet for its next lookup, or for the SID's own hops.
    #[inline]
    pub fn process(&mut self) -> Result<(), Fault> {
        let (sid, chain) = (self.destination(), self.pass_options()?);
        let next_csid = self.csid(CsidFlavor::Next);
        if let Some(shifted) = next_csid.and_then(|csid| csid::shift(csid, sid)) {
            self.authenticate(chain.srh_offset(self.packet.bytes()))?;
            self.check_hop_limit()?;
            self.redirect(shifted)?;
        } else {
            match self.find(chain)? {
                Found::Srh(at) if self.endpoint.is_final() => {
                    let pointer = at.offset + SrhHeader::SEGMENTS_LEFT_AT;
                    return Err(parameter_problem(
                        DropReason::SegmentsLeft,
                        Problem::Field,
                        pointer,
                    ));
                }
                Found::Srh(at) => {
                    self.aim(0)?;
                    self.advance(at)?;
                }
                Found::UpperLayer { protocol, offset } => {
                    return self.upper_layer(protocol, offset);
                }
            }
        }
        match self.endpoint {
            Endpoint::T(vrf) => self.meta.vrf = *vrf,
            Endpoint::Netfilter { filter, argument } => {
                self.then = Then::Netfilter(*filter, sid as u32 & argument);
            }
            Endpoint::Proxy(proxy) => self.then = Then::Appliance(proxy),
            _ => {}
        }
        self.leave();
        Ok(())
    }

    /// RFC 8986, section 4.1.1: besides what the behaviour decapsulates, only ping and
    /// traceroute are answered.
    #[inline]
    fn upper_layer(&mut self, protocol: u8, offset: usize) -> Result<(), Fault> {
        if let Some(family) = Family::of_protocol(protocol)
            && let Some(vrf) = self.endpoint.inner_vrf(family, *self.flavors)
        {
            self.aim(offset)?;
            self.decapsulate(offset, family, vrf)?;
            self.leave();
            Ok(())
        } else if let (Endpoint::Dx2(circuits), protocol::ETHERNET) = (self.endpoint, protocol) {
            self.then = Then::Circuit(circuits, offset);
            Ok(())
        } else if let Endpoint::Proxy(proxy) = self.endpoint
            && proxy.takes_as_last(protocol)
        {
            self.then = Then::Appliance(proxy);
            Ok(())
        } else if protocol == protocol::ICMPV6 && self.is_echo_request(offset) {
            Ok(self.answer_echo(offset)?)
        } else if protocol == protocol::UDP {
            // It ends a traceroute (RFC 9259).
            Err(Fault::new(
                DropReason::UpperLayer,
                IcmpError::PortUnreachable,
            ))
        } else {
            Err(parameter_problem(
                DropReason::UpperLayer,
                Problem::UpperLayer,
                offset,
            ))
        }
    }

    #[inline]
    fn leave(&mut self) {
        self.meta.exit = self.endpoint.hops().map(|_| self.slot);
    }
}
