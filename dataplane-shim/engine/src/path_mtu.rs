//! The MTU of a tunnel's path, learned from the core's ICMP errors (RFC 2473, section 8).
//!
//! Such an error goes to the outer source and cannot say which VRF the packet came from, so it is
//! not relayed. It lowers the tunnel's MTU, and the sender's next large packet gets its own error.

use std::net::Ipv6Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::wire::{Family, Ipv6Header, extension, protocol, tail, transport_checksum, view};
use crate::{Batch, Millis, Sink};

/// RFC 8201, section 4: try the larger size again after ten minutes.
const LIFETIME: Millis = 600_000;
/// A line can tell no sender, so for it a lower MTU only prolongs the loss once the core is mended.
const LIFETIME_FOR_LINES: Millis = 5000;

/// Shared by the tunnels that end at one SID, and by all workers: the expiry above the MTU's 16 bits.
#[derive(Clone, Debug, Default)]
pub struct PathMtu(Arc<AtomicU64>);

impl PathMtu {
    #[inline]
    pub(crate) fn get(&self, now: Millis) -> usize {
        let learned = self.0.load(Relaxed);
        let current = now < learned >> 16;
        usize::from(if current { learned as u16 } else { u16::MAX })
    }

    /// The time to ask at for a line, to which what was learned counts for less long.
    #[inline]
    pub(crate) fn for_lines(now: Millis) -> Millis {
        now + (LIFETIME - LIFETIME_FOR_LINES)
    }

    /// Has the largest size tried again at once.
    pub fn forget(&self) {
        self.0.store(0, Relaxed);
    }

    fn lower(&self, mtu: usize, now: Millis) {
        if (Ipv6Header::MIN_MTU..=self.get(now)).contains(&mtu) {
            self.0.store((now + LIFETIME) << 16 | mtu as u64, Relaxed);
        }
    }
}

/// If `packet` is a sound packet too big about one from `source`: that one's last SID, and the MTU.
fn complaint(packet: &[u8], source: Ipv6Addr) -> Option<(Ipv6Addr, usize)> {
    const PACKET_TOO_BIG: u8 = 2;
    if view::<Ipv6Header>(packet).ok()?.next_header != protocol::ICMPV6 {
        return None;
    }
    let message = tail(packet, Ipv6Header::LEN);
    let (&[PACKET_TOO_BIG, _, _, _, a, b, c, d], quoted) = message.split_first_chunk()? else {
        return None;
    };
    let ends = Family::V6.ends(packet).ok()?;
    let sound = transport_checksum(ends, protocol::ICMPV6, message) == [0, 0]
        && view::<Ipv6Header>(quoted).ok()?.source == source.octets();
    let last = extension::payload(quoted).ok()?.destination;
    sound.then_some((last.into(), u32::from_be_bytes([a, b, c, d]) as usize))
}

/// Whether a packet whose last segment is `sent` can be quoted with `quoted`. Without an SRH, a
/// container of NEXT-CSIDs (RFC 9800) is only in the destination, which each of them shifts. The
/// block's length is not known here, and a wrong match only makes a tunnel's packets smaller.
fn can_become(sent: Ipv6Addr, quoted: Ipv6Addr) -> bool {
    const SHORTEST: usize = 2;
    let [sent, quoted] = [sent, quoted].map(|it| it.octets());
    let used =
        |address: &[u8; 16]| 16 - u128::from_be_bytes(*address).trailing_zeros() as usize / 8;
    let (long, short) = (&sent[..used(&sent)], &quoted[..used(&quoted)]);
    sent == quoted
        || short.len() < long.len()
            && (SHORTEST..short.len()).any(|block| {
                let (block, rest) = short.split_at(block);
                long.starts_with(block) && long.ends_with(rest)
            })
}

impl<S: Sink> Batch<'_, S> {
    /// Looks at a packet for the outer source address, on its way to the kernel.
    pub(crate) fn learn_path_mtu(&mut self, packet: &[u8]) {
        /// Comparing so many is about one packet's work.
        const PATHS_PER_PACKET: usize = 64;
        if let Some(source) = self.tables.source.filter(|_| !S::DRY)
            && let Some((sid, mtu)) = complaint(packet, source)
        {
            let paths = self.tables.path_mtus.iter();
            self.extra_work += paths.len() / PATHS_PER_PACKET;
            for (_, path) in paths.filter(|(last, _)| can_become(**last, sid)) {
                path.lower(mtu, self.now);
            }
        }
    }
}
