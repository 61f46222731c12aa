//! IPv4 fragmentation (RFC 791). It comes before encapsulation, so that the far PE need not
//! reassemble (RFC 4459, section 3.4).

use crate::meta::PacketMeta;
use crate::wire::{Family, Ipv4Header, tail, tail_mut, view, view_mut};
use crate::{Batch, DropReason, Packet, Sink, Step};

/// Only options with the copied flag go into later fragments; the others become no-ops.
fn blank_uncopied_options(mut options: &mut [u8]) {
    const END: u8 = 0;
    const NO_OP: u8 = 1;
    const COPIED: u8 = 0x80;
    loop {
        let len = match *options {
            [NO_OP, ..] => 1,
            [kind, len @ 2..=u8::MAX, ..] if kind != END => usize::from(len),
            _ => return,
        };
        let Some((option, rest)) = options.split_at_mut_checked(len) else {
            return;
        };
        if option[0] & COPIED == 0 {
            option.fill(NO_OP);
        }
        options = rest;
    }
}

/// The fragment of `packet` that carries up to `size` bytes from `at` in its payload.
fn cut<'a>(
    packet: &[u8],
    at: usize,
    size: usize,
    scratch: &'a mut Vec<u8>,
) -> Result<Packet<'a>, DropReason> {
    let whole = view::<Ipv4Header>(packet)?;
    let (header, payload) = packet
        .split_at_checked(whole.len())
        .ok_or(DropReason::Truncated)?;
    let rest = tail(payload, at);
    let data = rest.get(..size).unwrap_or(rest);
    let offset = usize::from(whole.fragment.get() & Ipv4Header::OFFSET) + at / 8;
    if offset > usize::from(Ipv4Header::OFFSET) {
        return Err(DropReason::BadIpHeader);
    }
    let mut flags = whole.fragment.get() & !Ipv4Header::OFFSET;
    if data.len() < rest.len() {
        flags |= Ipv4Header::MORE_FRAGMENTS;
    }

    let mut piece = Packet::assemble(scratch, &[header, data]);
    let bytes = piece.bytes_mut();
    if at > 0 {
        blank_uncopied_options(tail_mut(&mut bytes[..header.len()], Ipv4Header::LEN));
    }
    let total = bytes.len() as u16;
    let fields = view_mut::<Ipv4Header>(bytes)?;
    fields.total_length.set(total);
    fields.fragment.set(flags | offset as u16);
    Ipv4Header::seal(bytes)?;
    Ok(piece)
}

impl<S: Sink> Batch<'_, S> {
    /// Forwards the packet in pieces of at most `mtu` bytes. Returns false if it may not be cut.
    pub(crate) fn fragment(
        &mut self,
        packet: &Packet<'_>,
        mut meta: PacketMeta,
        mtu: usize,
    ) -> bool {
        let (Family::V4, Ok(header)) = (meta.family, view::<Ipv4Header>(packet.bytes())) else {
            return false;
        };
        let size = mtu.saturating_sub(header.len()) & !7;
        if size == 0 || header.fragment.get() & Ipv4Header::DONT_FRAGMENT != 0 {
            return false;
        }
        self.note(|| Step::Fragment { mtu });
        // The pieces repeat the last lookup with the same hash, so they take the packet's path.
        meta.lookups = meta.lookups.saturating_sub(1);
        let mut scratch = std::mem::take(&mut self.engine.fragment_scratch);
        for at in (0..packet.len() - header.len()).step_by(size) {
            self.extra_work += 1;
            match cut(packet.bytes(), at, size, &mut scratch) {
                Ok(piece) => self.forward(piece, meta),
                Err(reason) => self.count_drop(reason),
            }
        }
        self.engine.fragment_scratch = scratch;
        true
    }
}
