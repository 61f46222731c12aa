//! Why packets are dropped. The names are those of `show drops` and /metrics.

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning,)*
                }
            }
        }
    };
}

reasons! {
    Truncated "truncated" "The packet is shorter than its headers say",
    BadIpHeader "bad-ip-header" "The IP version or a length in the IP header is wrong",
    BadChecksum "bad-checksum" "The checksum of an IPv4 header, or of a ping to a SID, is wrong",
    BadExtensionHeader "bad-extension-header" "An extension header is misplaced, not understood or one too many",
    BadSrh "bad-srh" "The SRH's length, last entry, segments left or TLVs disagree",
    BadOffload "bad-offload" "The kernel's offload data does not fit the packet",
    Martian "martian" "The source or destination address may not be forwarded",
    External "external" "A packet from an external interface was for a SID or a SID block",
    Unlisted "unlisted-interface" "A packet for a SID came by an interface that the fast path is not on",
    HmacMissing "hmac-missing" "A packet for a SID has no HMAC, and its interface requires one",
    HmacUnknownKey "hmac-unknown-key" "The HMAC's key id is not configured",
    HmacFailed "hmac-failed" "The HMAC is wrong, or the destination is not the signed segment",
    SegmentsLeft "segments-left" "A SID that must be the last segment was not",
    UpperLayer "upper-layer" "The SID does not accept this kind of payload",
    FragmentToSid "fragment-to-sid" "A fragment ends at a SID, which does not reassemble",
    Congestion "congestion" "The outer header marks congestion and the inner packet cannot (RFC 6040)",
    HopLimit "hop-limit" "The TTL or hop limit ran out",
    TooBig "too-big" "The packet exceeds the MTU and may not be fragmented",
    NoRoute "no-route" "No route matches the destination",
    Blackhole "blackhole" "A blackhole route matches",
    Unreachable "unreachable" "An unreachable route matches",
    Prohibited "prohibited" "A prohibit route matches",
    NoPath "no-path" "Every path of the route is down",
    UnmappedPort "unmapped-port" "An End.TF SID names a port that is not in its map",
    PortDown "port-down" "The port that a SID sends out of is down",
    BadVlan "bad-vlan" "An End.TF SID names a VLAN above 4094",
    LineDown "line-down" "A frame came by the circuit of a line that is down",
    UnmappedVlan "unmapped-vlan" "An End.DX2V SID has no circuit for the frame's VLAN",
    ForeignVlan "foreign-vlan" "A frame's own tags would make it another circuit's on its port",
    Netfilter "netfilter" "The inner packet did not come back from netfilter: a rule dropped it, or Linux cannot forward it",
    NetfilterUnreachable "netfilter-unreachable" "An End.AN.NF SID has no way to its namespace's rules",
    Incomplete "incomplete-fragments" "Fragments on their way to netfilter overlap, found no room, or were not all there in time",
    NotLearned "not-learned" "An appliance sent a packet before its End.AD SID had handed it one",
    NoVrf "no-vrf" "The VRF does not exist",
    NoSource "no-source-address" "There is no source address for the outer header",
    Loop "loop" "The packet went through too many lookups or encapsulations in this router",
    NeighborUnresolved "neighbor-unresolved" "The next hop did not answer ARP or neighbour discovery",
    NeighborQueueFull "neighbor-queue-full" "Too many packets wait for next hops to be resolved",
    RingOverrun "ring-overrun" "The receive ring was full: the worker did not keep up",
    SendFailed "send-failed" "The interface did not take the frame: its queue is full or it is down",
    HostFailed "host-failed" "The kernel did not take a packet that was handed to it",
}

macro_rules! causes {
    ($($variant:ident $reason:ident $name:literal $meaning:literal,)*) => {
        /// A case of a [`DropReason`] that is counted under a name of its own, and not under that
        /// reason's. New names go here, since programs may match on every `DropReason`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropCause {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropCause {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn reason(self) -> DropReason {
                match self {
                    $(Self::$variant => DropReason::$reason,)*
                }
            }

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning,)*
                }
            }
        }
    };
}

causes! {
    SidSource External "sid-source" "A packet for a SID came from an address that is not in sid-sources",
    Ipv6Disabled Prohibited "ipv6-disabled" "An IPv6 packet came by an interface that has disable_ipv6 set",
    PolicyDown NoPath "policy-down" "The route's policy is down, and allows no fallback",
}
