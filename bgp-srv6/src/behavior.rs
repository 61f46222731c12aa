//! IANA's registry of SRv6 endpoint behaviours, as far as an ingress PE must know it.

use std::fmt;

/// A code point of IANA's registry of SRv6 endpoint behaviours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Behavior(pub u16);

impl Behavior {
    pub const END_DX6: Self = Self(16);
    pub const END_DX4: Self = Self(17);
    pub const END_DT6: Self = Self(18);
    pub const END_DT4: Self = Self(19);
    pub const END_DT46: Self = Self(20);
    pub const END_DX2: Self = Self(21);
    pub const END_DX2V: Self = Self(22);
    pub const END_DT2U: Self = Self(23);
    const END_DT2M: Self = Self(24);
    pub const UDX6: Self = Self(60);
    pub const UDX4: Self = Self(61);
    pub const UDT6: Self = Self(62);
    pub const UDT4: Self = Self(63);
    pub const UDT46: Self = Self(64);
    pub const UDX2: Self = Self(65);
    pub const UDX2V: Self = Self(66);
    pub const UDT2U: Self = Self(67);
    const UDT2M: Self = Self(68);
    /// The advertiser does not say. FRR 8.4 sends nothing else, even when it reflects.
    pub const OPAQUE: Self = Self(0xffff);

    /// Whether it is one of End.DX6 to End.DT2M with the REPLACE-CSID flavour (RFC 9800, 4.2.7).
    pub fn is_replace_csid_service(self) -> bool {
        self.without_replace_csid().is_some()
    }

    /// Those nine are registered in the order of their plain forms.
    fn without_replace_csid(self) -> Option<Self> {
        matches!(self.0, 116..=124).then(|| Self(self.0 - 116 + Self::END_DX6.0))
    }

    /// Whether it is known to have an argument that may be left zero. A SID of any other behaviour
    /// must not claim one (RFC 9252, 3.2.1).
    pub(crate) fn takes_argument(self) -> bool {
        let next_csid = matches!(self.0, 42..=68 | 85..=99 | 159 | 181 | 183 | 185 | 187);
        let replace_csid = matches!(
            self.0,
            101..=112 | 114..=124 | 127..=141 | 155..=157 | 160 | 180 | 182 | 184 | 186
        );
        next_csid || replace_csid || self == Self::END_DT2M
    }

    /// Whether it is known to take IP packets, and no Ethernet frames.
    pub(crate) fn is_for_ip(self) -> bool {
        let plain = self.without_replace_csid().unwrap_or(self);
        (Self::END_DX6..=Self::END_DT46).contains(&plain)
            || (Self::UDX6..=Self::UDT46).contains(&self)
    }
}

impl fmt::Display for Behavior {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(plain) = self.without_replace_csid() {
            return f.pad(&format!("{plain} with REPLACE-CSID"));
        }
        f.pad(match *self {
            Self::END_DX6 => "End.DX6",
            Self::END_DX4 => "End.DX4",
            Self::END_DT6 => "End.DT6",
            Self::END_DT4 => "End.DT4",
            Self::END_DT46 => "End.DT46",
            Self::END_DX2 => "End.DX2",
            Self::END_DX2V => "End.DX2V",
            Self::END_DT2U => "End.DT2U",
            Self::END_DT2M => "End.DT2M",
            Self::UDT2U => "uDT2U",
            Self::UDT2M => "uDT2M",
            Self::UDX2 => "uDX2",
            Self::UDX2V => "uDX2V",
            Self::UDX6 => "uDX6",
            Self::UDX4 => "uDX4",
            Self::UDT6 => "uDT6",
            Self::UDT4 => "uDT4",
            Self::UDT46 => "uDT46",
            Self::OPAQUE => "opaque",
            Self(code) => return f.pad(&format!("{code:#06x}")),
        })
    }
}

crate::serialize_as_text!(Behavior);
