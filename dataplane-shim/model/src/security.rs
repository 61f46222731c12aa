//! HMAC keys, and the edge of the SR domain (RFC 8754, sections 2.1.2 and 5).

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;

use ipnet::Ipv6Net;

use crate::InterfaceName;

pub type KeyId = NonZeroU32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HmacKey {
    pub algorithm: HmacAlgorithm,
    pub format: HmacFormat,
    pub secret: HmacSecret,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HmacAlgorithm {
    #[default]
    Sha256,
    Sha1,
}

/// What is hashed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HmacFormat {
    /// The source, last entry, flags, key id and segments, with flag 0x08 set.
    #[default]
    Linux,
    /// Also the TLV's D bit and reserved bits, with no flag; and the destination must be the
    /// current segment.
    Rfc8754,
}

/// Never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct HmacSecret(Arc<[u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an HMAC secret has 1 to {} bytes", HmacSecret::LONGEST)]
pub struct HmacSecretError;

impl HmacSecret {
    /// Linux's limit, and the block size of both hashes.
    const LONGEST: usize = 64;

    pub fn new(bytes: &[u8]) -> Result<Self, HmacSecretError> {
        let fits = (1..=Self::LONGEST).contains(&bytes.len());
        fits.then(|| Self(bytes.into())).ok_or(HmacSecretError)
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for HmacSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HmacSecret(..)")
    }
}

/// What a local SID asks of the packets that come in on an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HmacPolicy {
    Ignore,
    /// An HMAC must be right if there is one.
    #[default]
    Verify,
    Require,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InterfacePolicy {
    /// Outside the SR domain: nothing from here reaches a local SID or a SID block.
    pub external: bool,
    pub hmac: HmacPolicy,
}

/// Who may reach the SIDs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Domain {
    /// The prefixes that the domain's SIDs come from.
    pub blocks: BTreeSet<Ipv6Net>,
    /// Any other interface has the default policy.
    pub interfaces: BTreeMap<InterfaceName, InterfacePolicy>,
    pub keys: BTreeMap<KeyId, HmacKey>,
}

/// What the SIDs take for the inside of the [`Domain`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Edge {
    /// The only sources that may send to a local SID (RFC 8754, section 5.1). With `None`, any may.
    pub sid_sources: Option<BTreeSet<Ipv6Net>>,
    /// What a service SID uncovers in the default VRF comes from outside. These SIDs also end the
    /// domain's own tunnels: those whose inner source is in `sid_sources`, or without them in a block.
    pub tunnel_ends: BTreeSet<Ipv6Net>,
    /// So do those that others have made, FRR above all, unless BGP advertises them.
    pub others_end_tunnels: bool,
}
