//! End.AS, End.AD and End.AM: proxies for appliances that know nothing of SRv6
//! (draft-ietf-spring-sr-service-programming, section 6).

use dataplane_model::{ApplianceAddress, InnerType};

use super::Direct;
use crate::meta::{Fault, PacketMeta};
use crate::wire::extension::{self, Chain};
use crate::wire::{Family, Ipv6Header, SrhHeader, ecn, protocol, tail, tail_mut, view, view_mut};
use crate::{
    Batch, ByVlans, CircuitOut, DropReason, Hop, Hops, LearnedHeaders, Onward, Packet, PortId,
    Sink, Step, VrfId,
};

/// The way to an appliance.
#[derive(Clone, Debug)]
pub enum Towards {
    Ip(PortId, ApplianceAddress),
    Ethernet(ByVlans<CircuitOut>),
}

#[derive(Clone, Debug)]
pub struct ProxyOut {
    /// `None` for End.AM, which hands over the whole packet.
    pub inner: Option<InnerType>,
    /// For End.AD.
    pub learned: Option<LearnedHeaders>,
    pub towards: Towards,
    /// The port that packets come back by.
    pub back: PortId,
    /// For End.AS, the tunnel that they then take.
    pub onward: Hops,
}

/// What becomes of the IP packets that an appliance sends.
#[derive(Clone, Debug)]
pub enum ProxyIn {
    Encapsulate(Onward),
    Unmask { nat: bool },
}

impl ProxyOut {
    fn takes(&self, protocol: u8) -> bool {
        self.inner.is_some_and(|inner| match inner {
            InnerType::Ipv4 => protocol == protocol::IPV4,
            InnerType::Ipv6 => protocol == protocol::IPV6,
            InnerType::Ethernet => protocol == protocol::ETHERNET,
        })
    }

    /// Only End.AS needs no segment left, since it has its own.
    pub(super) fn takes_as_last(&self, protocol: u8) -> bool {
        self.learned.is_none() && self.takes(protocol)
    }
}

/// The offset of the first SRH, if all its entries lie within it and one of them is the current.
fn find_srh(packet: &[u8]) -> Result<Option<usize>, DropReason> {
    let mut chain = Chain::start(packet)?;
    while let Some(header) = chain.header(packet)? {
        if chain.srh_offset(packet).is_some() {
            let srh = view::<SrhHeader>(header)?;
            let sound = srh.last_entry < srh.length / 2 && srh.segments_left <= srh.last_entry;
            return sound
                .then_some(Some(chain.offset))
                .ok_or(DropReason::BadSrh);
        }
        if chain.protocol == protocol::FRAGMENT {
            break;
        }
        chain.pass(header)?;
    }
    Ok(None)
}

fn address_to_entry(packet: &mut Packet<'_>, srh: usize, index: u8) -> Result<(), DropReason> {
    let entry = SrhHeader::segment(tail(packet.bytes(), srh), index)?;
    view_mut::<Ipv6Header>(packet.bytes_mut())?.destination = entry;
    Ok(())
}

impl<S: Sink> Batch<'_, S> {
    /// Takes a packet that has had End's work. Returns false if it carries what the appliance does
    /// not take, and so goes on to its next segment.
    pub(crate) fn hand_to_appliance(
        &mut self,
        proxy: &ProxyOut,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<bool, Fault> {
        let (mut removed, mut family) = (0, Family::V6);
        if proxy.inner.is_some() {
            let (protocol, offset) = extension::whole_payload(packet.bytes())?;
            if !proxy.takes(protocol) {
                return Ok(false);
            }
            (removed, family) = (offset, Family::of_protocol(protocol).unwrap_or(family));
        }
        if let Some(learned) = proxy.learned.as_ref().filter(|_| !S::DRY) {
            learned.learn(packet.bytes().get(..removed).ok_or(DropReason::Truncated)?)?;
        }
        let (id, address) = match &proxy.towards {
            Towards::Ip(port, address) => (*port, *address),
            Towards::Ethernet(circuit) => {
                self.enter_circuit(circuit, packet, removed)?;
                return Ok(true);
            }
        };
        let port = self.tables.named_port(id)?;
        // Before the headers change, so that the error quotes what the outer source sent.
        // On its way back nobody could be told, so it must fit that too.
        let rooms = proxy.onward.hops.iter().filter_map(|(hop, _)| match hop {
            Hop::Encapsulate(tunnel) => Some(tunnel.room(self.now)),
            _ => None,
        });
        let mtu = rooms.fold(port.settings.mtu as usize, usize::min) + removed;
        if packet.len() > mtu {
            return Err(Fault::too_big(mtu));
        }
        // From here on the packet is not one that an error could be about. The hop is counted in
        // the outer header, and in the inner one when it comes back.
        *meta = PacketMeta {
            aged: true,
            mute: true,
            ..PacketMeta::new(family, port.settings.vrf, meta.origin)
        };
        if proxy.inner.is_some() {
            let outer_class = Family::V6.traffic_class(packet.bytes())?;
            packet.pull(removed);
            family.check(packet)?;
            // Back from the appliance, it would reach this router's own sockets.
            let vrf = self.tables.named_port(proxy.back)?.settings.vrf;
            if self.is_for_host(family, vrf, packet.bytes())
                || family.has_martian(packet.bytes())?
            {
                return Err(DropReason::Martian.into());
            }
            // The new outer header will have the inner packet's field.
            ecn::into_packet(outer_class, family, packet.bytes_mut())?;
        } else {
            let srh = find_srh(packet.bytes())?.ok_or(DropReason::BadSrh)?;
            address_to_entry(packet, srh, 0)?;
        }
        match address {
            ApplianceAddress::Ip(address) => {
                self.transmit(packet, meta, id, address.into(), None)?
            }
            ApplianceAddress::Mac(mac) => {
                self.send(packet, family, Direct::untagged(id, port, mac))?
            }
        }
        Ok(true)
    }

    /// Takes a checked IP packet from an appliance's port, which is not for the host.
    pub(crate) fn take_from_appliance(
        &mut self,
        proxy: &ProxyIn,
        mut packet: Packet<'_>,
        mut meta: PacketMeta,
    ) -> Result<(), DropReason> {
        match proxy {
            ProxyIn::Encapsulate(onward) => {
                if meta.family.has_martian(packet.bytes())? {
                    return Err(DropReason::Martian);
                }
                // Its sender is not to be found by this router's routes, so it gets no error.
                meta.age(&mut packet).map_err(|fault| fault.reason)?;
                let load = self.load(&packet, &mut meta)?;
                self.send_onward(onward, packet, load)?;
            }
            ProxyIn::Unmask { nat } => {
                // What has no SRH is the appliance's own, and is routed like any packet.
                if let Some(srh) = find_srh(packet.bytes())? {
                    if *nat {
                        let translated = view::<Ipv6Header>(packet.bytes())?.destination;
                        *view_mut(tail_mut(packet.bytes_mut(), srh + SrhHeader::LEN))? = translated;
                    }
                    let left = view::<SrhHeader>(tail(packet.bytes(), srh))?.segments_left;
                    if left > 0 {
                        address_to_entry(&mut packet, srh, left)?;
                    }
                    let next = view::<Ipv6Header>(packet.bytes())?.destination.into();
                    self.note(|| Step::Restore { next });
                    (meta.vrf, meta.home) = (VrfId::DEFAULT, VrfId::DEFAULT);
                    meta.lookups = 1;
                }
                self.forward(packet, meta);
            }
        }
        Ok(())
    }
}
