//! Ethernet lines: attachment circuits, and where their frames go.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{InterfaceName, Path};

/// No VLAN id, one, or two: the outermost first. A circuit's may be [VLAN-based](Self::vlan_based).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(try_from = "Vec<u16>", into = "Vec<u16>")]
pub struct Vlans([u16; 2], bool);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum VlansError {
    #[error("a VLAN id is from 1 to 4094, and {0} is not")]
    Id(u16),
    #[error("a circuit has at most two tags, and this one has {0}")]
    TooMany(usize),
}

impl Vlans {
    pub const NONE: Self = Self([0; 2], false);

    pub fn new(ids: &[u16]) -> Result<Self, VlansError> {
        if let Some(id) = ids.iter().find(|id| !(1..=4094).contains(*id)) {
            return Err(VlansError::Id(*id));
        }
        match *ids {
            [] => Ok(Self::NONE),
            [only] => Ok(Self([only, 0], false)),
            [outer, inner] => Ok(Self([outer, inner], false)),
            _ => Err(VlansError::TooMany(ids.len())),
        }
    }

    /// As the tags of a VLAN-based circuit (RFC 8214, section 2.1). Its frames keep them across
    /// the core, and on frames from the core they replace as many tags of the far end's.
    #[must_use]
    pub fn vlan_based(self) -> Self {
        Self(self.0, !self.is_empty())
    }

    pub fn is_vlan_based(&self) -> bool {
        self.1
    }

    /// The ids alone, by which a port's frames are told apart.
    #[must_use]
    pub fn ids(self) -> Self {
        Self(self.0, false)
    }

    pub fn as_slice(&self) -> &[u16] {
        &self.0[..self.0.iter().filter(|id| **id != 0).count()]
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::NONE
    }

    /// What is usual for the outermost tag: 802.1ad above a second tag, else 802.1Q.
    pub fn usual_tpid(&self) -> Tpid {
        match self.as_slice() {
            [_, _] => Tpid::Dot1Ad,
            _ => Tpid::Dot1Q,
        }
    }
}

impl TryFrom<Vec<u16>> for Vlans {
    type Error = VlansError;

    fn try_from(ids: Vec<u16>) -> Result<Self, VlansError> {
        Self::new(&ids)
    }
}

impl From<Vlans> for Vec<u16> {
    fn from(vlans: Vlans) -> Self {
        vlans.as_slice().to_vec()
    }
}

/// As `100` or `100.200`.
impl fmt::Display for Vlans {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ids: Vec<_> = self.as_slice().iter().map(u16::to_string).collect();
        f.pad(&ids.join("."))
    }
}

/// The kind of a VLAN tag.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub enum Tpid {
    #[default]
    #[serde(rename = "802.1Q")]
    Dot1Q,
    #[serde(rename = "802.1ad")]
    Dot1Ad,
}

impl Tpid {
    pub const fn ethertype(self) -> u16 {
        match self {
            Self::Dot1Q => 0x8100,
            Self::Dot1Ad => 0x88a8,
        }
    }
}

/// An attachment circuit: a whole port, or the frames on it that begin with these tags.
///
/// A frame belongs to the circuit of its port that names the most of its tags, of either kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Circuit {
    pub interface: InterfaceName,
    pub vlans: Vlans,
    /// Of the outermost tag of the frames that are sent. A second tag is always 802.1Q.
    pub tpid: Tpid,
}

impl Circuit {
    pub fn new(interface: InterfaceName, vlans: Vlans) -> Self {
        Self {
            interface,
            vlans,
            tpid: vlans.usual_tpid(),
        }
    }
}

/// The whole port.
impl From<InterfaceName> for Circuit {
    fn from(interface: InterfaceName) -> Self {
        Self::new(interface, Vlans::NONE)
    }
}

impl fmt::Display for Circuit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.vlans.is_empty() {
            true => self.interface.fmt(f),
            false => f.pad(&format!("{} VLAN {}", self.interface, self.vlans)),
        }
    }
}

/// Where the frames of a circuit go, without its tags unless those are VLAN-based. The way back is
/// an End.DX2 or End.DX2V SID.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Line {
    /// Segment lists in an L2 mode, which share frames by flow. With none, the circuit's frames
    /// are dropped, and still kept from the kernel.
    pub paths: Vec<Path>,
    /// Tags that the frames wear across the core, for an End.DX2V at the far end to tell them by.
    pub carried: Vlans,
}
