//! The way into the core for what no route steers: a line's frames, and what an appliance returns.

use std::net::Ipv6Addr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use crate::meta::{Origin, PacketMeta};
use crate::wire::{Family, Ipv6Header, protocol, tail, view, view_mut};
use crate::{Batch, DropReason, HEADROOM, Hop, Hops, Packet, PathMtu, Sink, Step, VrfId, flow};

#[derive(Clone, Debug)]
pub enum Onward {
    /// Hops that encapsulate, and their outer source if it is not the router's.
    Tunnels(Hops, Option<Ipv6Addr>),
    /// Behind the headers that End.AD last took off.
    Learned(LearnedHeaders),
}

/// An outer header with its extension headers. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct LearnedHeaders(Arc<ArcSwapOption<Vec<u8>>>);

impl LearnedHeaders {
    /// Allocates only when the headers differ from the last, in more than what each packet sets.
    pub(crate) fn learn(&self, headers: &[u8]) -> Result<(), DropReason> {
        if headers.len() > HEADROOM {
            return Err(DropReason::BadExtensionHeader);
        }
        let lasting = |headers| tail(headers, Ipv6Header::NEXT_HEADER_AT);
        let known = self.0.load();
        if known
            .as_ref()
            .is_none_or(|it| lasting(it) != lasting(headers))
        {
            self.0.store(Some(Arc::new(headers.into())));
        }
        Ok(())
    }
}

/// What an outer header says of the packet or frame inside it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Load {
    pub protocol: u8,
    pub class: u8,
    pub hash: u64,
}

/// Puts outer headers back, in front of a packet that may have changed its length.
#[inline]
pub(crate) fn restore(headers: &[u8], packet: &mut Packet<'_>) -> Result<(), DropReason> {
    packet.push(headers)?;
    let len = u16::try_from(packet.len().saturating_sub(Ipv6Header::LEN));
    let outer = view_mut::<Ipv6Header>(packet.bytes_mut())?;
    outer
        .payload_length
        .set(len.map_err(|_| DropReason::TooBig)?);
    Ok(())
}

impl<S: Sink> Batch<'_, S> {
    /// Encapsulates and forwards. Returns whether the outer packet left; if not, it is counted.
    #[inline]
    pub(crate) fn send_onward(
        &mut self,
        onward: &Onward,
        mut packet: Packet<'_>,
        load: Load,
    ) -> Result<bool, DropReason> {
        let mut meta = PacketMeta {
            hash: Some(load.hash),
            lookups: 1,
            // An error about a line's packet would only come back to this router.
            mute: load.protocol == protocol::ETHERNET,
            ..PacketMeta::new(Family::V6, VrfId::DEFAULT, Origin::Engine)
        };
        let (len, mut account) = (packet.len(), None);
        match onward {
            Onward::Tunnels(hops, source) => {
                let Ok(Hop::Encapsulate(tunnel)) = self.choose(hops, &packet, &mut meta) else {
                    return Err(DropReason::LineDown);
                };
                let now = if meta.mute {
                    PathMtu::for_lines(self.now)
                } else {
                    self.now
                };
                if len > tunnel.room(now) {
                    return Err(DropReason::TooBig);
                }
                let source = source.as_ref().or(self.tables.source.as_ref());
                self.wrap(
                    tunnel,
                    source.ok_or(DropReason::NoSource)?,
                    &mut packet,
                    load,
                )?;
                account = tunnel.account.as_ref();
            }
            Onward::Learned(headers) => {
                let headers = headers.0.load();
                restore(headers.as_ref().ok_or(DropReason::NotLearned)?, &mut packet)?;
                let outer = view_mut::<Ipv6Header>(packet.bytes_mut())?;
                outer.set_flow(load.class, flow::label(load.hash));
                let next = view::<Ipv6Header>(packet.bytes())?.destination.into();
                self.note(|| Step::Restore { next });
            }
        }
        if let Err(fault) = self.route(&mut packet, &mut meta) {
            self.fail(packet, meta, fault);
            return Ok(false);
        }
        if let Some(account) = account {
            self.count(account, len);
        }
        Ok(true)
    }
}
