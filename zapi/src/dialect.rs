//! Everything that differs between FRR's releases, as data.
//!
//! ZAPI's header says version 6 in all of them, while command numbers and layouts move, at times
//! within a patch release. To add a release, add a row to [`SERIES`].

use crate::{RouteType, Version};

/// The commands that we send or read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    InterfaceAdd,
    InterfaceDelete,
    AddressAdd,
    AddressDelete,
    InterfaceUp,
    InterfaceDown,
    RouteAdd,
    RouteDelete,
    RouteNotifyOwner,
    RedistributeAdd,
    RedistributeDelete,
    RouterIdAdd,
    RouterIdUpdate,
    Hello,
    Capabilities,
    NexthopRegister,
    NexthopUnregister,
    NexthopUpdate,
    RedistributeRouteAdd,
    RedistributeRouteDelete,
    VrfAdd,
    VrfDelete,
    LocatorAdd,
    LocatorDelete,
    GetSid,
    ReleaseSid,
    Error,
    ClientCapabilities,
    RouteNotifyRequest,
    SidNotify,
}

/// Marks what a release lacks.
const NO: u16 = u16::MAX;

/// Command numbers (`lib/zclient.h`). Columns: from 8.4, from 9.1, from 10.0, from 10.2.
#[rustfmt::skip]
const COMMANDS: [(Command, [u16; 4]); 30] = [
    (Command::InterfaceAdd,            [  0,   0,   0,   0]),
    (Command::InterfaceDelete,         [  1,   1,   1,   1]),
    (Command::AddressAdd,              [  2,   2,   2,   2]),
    (Command::AddressDelete,           [  3,   3,   3,   3]),
    (Command::InterfaceUp,             [  4,   4,   4,   4]),
    (Command::InterfaceDown,           [  5,   5,   5,   5]),
    (Command::RouteAdd,                [  8,   8,   9,   9]),
    (Command::RouteDelete,             [  9,   9,  10,  10]),
    (Command::RouteNotifyOwner,        [ 10,  10,  11,  11]),
    (Command::RedistributeAdd,         [ 11,  11,  12,  12]),
    (Command::RedistributeDelete,      [ 12,  12,  13,  13]),
    (Command::RouterIdAdd,             [ 15,  15,  16,  16]),
    (Command::RouterIdUpdate,          [ 17,  17,  18,  18]),
    (Command::Hello,                   [ 18,  18,  19,  19]),
    (Command::Capabilities,            [ 19,  19,  20,  20]),
    (Command::NexthopRegister,         [ 20,  20,  21,  21]),
    (Command::NexthopUnregister,       [ 21,  21,  22,  22]),
    (Command::NexthopUpdate,           [ 22,  22,  23,  23]),
    (Command::RedistributeRouteAdd,    [ 30,  30,  31,  31]),
    (Command::RedistributeRouteDelete, [ 31,  31,  32,  32]),
    (Command::VrfAdd,                  [ 33,  33,  34,  33]),
    (Command::VrfDelete,               [ 34,  34,  35,  34]),
    (Command::LocatorAdd,              [114, 113, 114, 113]),
    (Command::LocatorDelete,           [115, 114, 115, 114]),
    (Command::GetSid,                  [ NO,  NO,  NO, 118]),
    (Command::ReleaseSid,              [ NO,  NO,  NO, 119]),
    (Command::Error,                   [118, 117, 118, 120]),
    (Command::ClientCapabilities,      [119, 118, 119, 121]),
    (Command::RouteNotifyRequest,      [124, 123, 124, 126]),
    (Command::SidNotify,               [ NO,  NO,  NO, 146]),
];

/// Route type numbers (`lib/route_types.txt`), in the columns of [`COMMANDS`].
#[rustfmt::skip]
const ROUTE_TYPES: [(RouteType, [u16; 4]); 16] = [
    (RouteType::Kernel,     [ 1,  1,  1,  1]),
    (RouteType::Connected,  [ 2,  2,  2,  2]),
    (RouteType::Local,      [NO, NO,  3,  3]),
    (RouteType::Static,     [ 3,  3,  4,  4]),
    (RouteType::Rip,        [ 4,  4,  5,  5]),
    (RouteType::Ripng,      [ 5,  5,  6,  6]),
    (RouteType::Ospf,       [ 6,  6,  7,  7]),
    (RouteType::Ospf6,      [ 7,  7,  8,  8]),
    (RouteType::Isis,       [ 8,  8,  9,  9]),
    (RouteType::Bgp,        [ 9,  9, 10, 10]),
    (RouteType::Eigrp,      [11, 11, 12, 12]),
    (RouteType::Nhrp,       [12, 12, 13, 13]),
    (RouteType::Table,      [15, 15, 16, 16]),
    (RouteType::Babel,      [22, 22, 23, 23]),
    (RouteType::Sharp,      [23, 23, 24, 24]),
    (RouteType::Openfabric, [26, 26, 27, 27]),
];

/// How one release speaks. Sizes are in bytes; 0 means that the field is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dialect {
    /// Its column in [`COMMANDS`] and [`ROUTE_TYPES`].
    column: usize,
    /// HELLO: the "send route notifications" flag.
    pub hello_notify: usize,
    /// CAPABILITIES: the whole body.
    pub capabilities: usize,
    /// CAPABILITIES: the VRF backend.
    pub vrf_backend: usize,
    /// Interface: the transmit queue's length.
    pub txqlen: usize,
    /// Interface: zebra's own interface type.
    pub zif_type: usize,
    /// Next hop: the type of its MPLS labels.
    pub label_type: usize,
    /// Next hop: its weight.
    pub weight: usize,
    /// Next hop: `struct seg6local_context`.
    pub seg6local: usize,
    /// Next hop: the number of SIDs. Without it there is exactly one.
    pub sid_count: usize,
    /// Next hop: the headend behaviour.
    pub headend: usize,
    /// NEXTHOP_UPDATE: the number of next hops.
    pub tracked_count: usize,
    /// `struct srv6_sid_ctx`; 0 where there is no SID manager.
    pub sid_context: usize,
    /// RELEASE_SRV6_SID names the locator.
    pub release_names_locator: bool,
    /// zebra does not answer a request for a SID that it refuses.
    pub refuses_silently: bool,
    /// zebra's answer about a SID writes as many bits again behind the function, even past the end.
    pub writes_wide_function: bool,
    /// Once two clients track one address, a route's change may not reach all who depend on it.
    pub loses_tracking_updates: bool,
    /// mgmtd holds zebra's configuration.
    pub has_mgmtd: bool,
    /// zebra has `encapsulation` / `source-address`.
    pub encap_source: bool,
    /// FPM: zebra finds the route that an answer is about, and marks it as offloaded.
    pub reads_offload_notes: bool,
}

const V8_4: Dialect = Dialect {
    column: 0,
    hello_notify: 1,
    capabilities: 10,
    vrf_backend: 4,
    txqlen: 0,
    zif_type: 0,
    label_type: 0,
    weight: 4,
    seg6local: 24,
    sid_count: 0,
    headend: 0,
    tracked_count: 1,
    sid_context: 0,
    release_names_locator: false,
    refuses_silently: false,
    writes_wide_function: false,
    loses_tracking_updates: false,
    has_mgmtd: false,
    encap_source: false,
    reads_offload_notes: false,
};

#[rustfmt::skip]
mod changes {
    use super::{Dialect, V8_4};

    pub const V8_5: Dialect = Dialect { reads_offload_notes: true, ..V8_4 };
    pub const V9_0: Dialect = Dialect { label_type: 1, ..V8_5 };
    pub const V9_1: Dialect = Dialect { column: 1, capabilities: 11, txqlen: 4, seg6local: 32, sid_count: 1, ..V9_0 };
    pub const V10_0: Dialect = Dialect { column: 2, hello_notify: 0, has_mgmtd: true, encap_source: true, ..V9_1 };
    pub const V10_1: Dialect = Dialect { weight: 8, ..V10_0 };
    pub const V10_2: Dialect = Dialect { column: 3, capabilities: 12, seg6local: 36, sid_context: 28, ..V10_1 };
    pub const V10_3: Dialect = Dialect { tracked_count: 2, reads_offload_notes: false, ..V10_2 };
    pub const V10_4: Dialect = Dialect { headend: 4, sid_context: 32, reads_offload_notes: true, ..V10_3 };
    pub const V10_5: Dialect = Dialect { release_names_locator: true, refuses_silently: true, writes_wide_function: true, ..V10_4 };
    pub const V10_6: Dialect = Dialect { capabilities: 9, vrf_backend: 1, zif_type: 4, seg6local: 40, loses_tracking_updates: true, ..V10_5 };
}

/// Each release series: major, minor, its dialect, and the patch release from which
/// `struct seg6local_context` also holds the SID's four lengths.
const SERIES: [(u16, u16, Dialect, u16); 12] = [
    (8, 4, V8_4, 7),
    (8, 5, changes::V8_5, 7),
    (9, 0, changes::V9_0, 5),
    (9, 1, changes::V9_1, 3),
    (10, 0, changes::V10_0, 3),
    (10, 1, changes::V10_1, 2),
    (10, 2, changes::V10_2, NO),
    (10, 3, changes::V10_3, NO),
    (10, 4, changes::V10_4, NO),
    (10, 5, changes::V10_5, NO),
    (10, 6, changes::V10_6, NO),
    (10, 7, changes::V10_6, NO),
];

/// The range of known releases, for messages.
pub(crate) fn known() -> String {
    let [first, .., last] = SERIES;
    format!("{}.{} to {}.{}", first.0, first.1, last.0, last.1)
}

impl Dialect {
    /// `None` for a release series that we do not know: a guess could misread it silently.
    pub fn of(version: Version) -> Option<Self> {
        let (_, _, mut dialect, longer_from) = SERIES
            .into_iter()
            .find(|&(major, minor, ..)| (major, minor) == (version.major, version.minor))?;
        if longer_from != NO && version.patch >= longer_from {
            dialect.seg6local += 4;
        }
        Some(dialect)
    }

    pub fn has_sid_manager(&self) -> bool {
        self.sid_context != 0
    }

    pub fn command_number(&self, command: Command) -> Option<u16> {
        self.number(&COMMANDS, command)
    }

    pub fn command(&self, number: u16) -> Option<Command> {
        self.meaning(&COMMANDS, number)
    }

    pub fn route_type_number(&self, route_type: RouteType) -> Option<u8> {
        self.number(&ROUTE_TYPES, route_type)?.try_into().ok()
    }

    pub fn route_type(&self, number: u8) -> Option<RouteType> {
        self.meaning(&ROUTE_TYPES, number.into())
    }

    fn number<T: PartialEq>(&self, table: &[(T, [u16; 4])], meaning: T) -> Option<u16> {
        let (_, numbers) = table.iter().find(|row| row.0 == meaning)?;
        Some(numbers[self.column]).filter(|&number| number != NO)
    }

    fn meaning<T: Copy>(&self, table: &[(T, [u16; 4])], number: u16) -> Option<T> {
        let row = table.iter().find(|row| row.1[self.column] == number)?;
        (number != NO).then_some(row.0)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn dialect(version: &str) -> Dialect {
        Dialect::of(version.parse().unwrap()).unwrap()
    }

    pub fn versions() -> Vec<Version> {
        let ends = |(major, minor, _, _)| [0, 9].map(|patch| Version::new(major, minor, patch));
        SERIES.into_iter().flat_map(ends).collect()
    }

    #[test]
    fn releases_outside_the_table_have_no_dialect() {
        for version in ["7.5.1", "8.3", "9.2-dev", "10.8.0-dev", "11.0"] {
            assert_eq!(Dialect::of(version.parse().unwrap()), None, "{version}");
        }
    }

    #[test]
    fn the_sid_context_grows_within_patch_releases() {
        // sizeof(struct seg6local_context) at these tags.
        let sizes = [
            (24, "8.4.6 8.5.6 9.0.4"),
            (28, "8.4.7 8.5.7 9.0.5"),
            (32, "9.1.2 10.0.2 10.1.1"),
            (36, "9.1.3 10.0.3 10.1.2 10.2 10.5.4"),
            (40, "10.6.0 10.7.0"),
        ];
        for (size, versions) in sizes {
            for version in versions.split(' ') {
                assert_eq!(dialect(version).seg6local, size, "{version}");
            }
        }
    }

    #[test]
    fn no_number_has_two_meanings() {
        for dialect in versions().into_iter().filter_map(Dialect::of) {
            for (command, _) in COMMANDS {
                let back = dialect.command_number(command).map(|n| dialect.command(n));
                assert!(back.is_none_or(|back| back == Some(command)), "{command:?}");
            }
            for route_type in RouteType::ALL {
                let number = dialect.route_type_number(route_type);
                match number.and_then(|n| dialect.route_type(n)) {
                    Some(back) => assert_eq!(back, route_type),
                    None => assert_eq!(route_type, RouteType::Local),
                }
            }
            assert_eq!(dialect.command(NO), None);
        }
    }
}
