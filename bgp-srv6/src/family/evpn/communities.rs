//! The extended communities that go with Ethernet A-D routes.

const ESI_LABEL: u64 = 0x0601;
const SINGLE_ACTIVE: u64 = 1 << 40;
const LAYER2_ATTRIBUTES: u64 = 0x0604;
const BACKUP: u64 = 1 << 32;
const PRIMARY: u64 = 2 << 32;
const CONTROL_WORD: u64 = 4 << 32;

/// The EVPN Layer 2 Attributes extended community (RFC 8214, 3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layer2 {
    pub primary: bool,
    pub backup: bool,
    pub control_word: bool,
    pub mtu: u16,
}

impl Layer2 {
    /// What a route without the community means.
    const UNSAID: Self = Self {
        primary: true,
        backup: false,
        control_word: false,
        mtu: 0,
    };

    pub fn among(communities: &[u64]) -> Self {
        let found = communities.iter().find(|c| *c >> 48 == LAYER2_ATTRIBUTES);
        found.map_or(Self::UNSAID, |community| Self {
            primary: community & PRIMARY != 0,
            backup: community & BACKUP != 0,
            control_word: community & CONTROL_WORD != 0,
            mtu: (community >> 16) as u16,
        })
    }

    /// Ours. A receiver may wait for a primary even where there is only one PE. With no MTU to
    /// tell, a single-homed end needs none, and GoBGP 3.10 drops a route that has one.
    pub fn community(mtu: u16) -> Option<u64> {
        (mtu != 0).then_some(LAYER2_ATTRIBUTES << 48 | PRIMARY | u64::from(mtu) << 16)
    }
}

/// Whether a per-segment route lets all of the segment's PEs forward (RFC 7432, 7.5).
pub(super) fn is_all_active(communities: &[u64]) -> bool {
    let found = communities.iter().find(|c| *c >> 48 == ESI_LABEL);
    found.is_some_and(|community| community & SINGLE_ACTIVE == 0)
}
