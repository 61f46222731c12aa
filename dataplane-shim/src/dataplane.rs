//! What every back end does.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::task::{Context, Poll};

use ipnet::Ipv6Net;
use serde::Serialize;

use crate::{
    Account, Candidate, Change, Circuit, Edit, Host, HostEvent, InterfaceName, News, RouteKey,
    Trace, TraceFilter, TracedPacket, VrfName,
};

/// What a back end does besides forwarding by the wanted state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Abilities {
    /// It goes on forwarding while srv6d is down.
    pub outlives_the_process: bool,
    /// It serves only the interfaces of [`Dataplane::set_interfaces`].
    pub has_ports: bool,
    /// It forwards by others' SIDs and segment routes too, and so needs those that the kernel lacks.
    pub forwards_foreign_srv6: bool,
}

pub trait Dataplane: Send {
    /// As the `dataplane` key spells it.
    fn name(&self) -> &'static str;

    fn abilities(&self) -> Abilities {
        Abilities::default()
    }

    /// Follows the kernel. Takes each result of [`Host::changes`] before any other call.
    fn observe(&mut self, host: &Host, events: &[HostEvent]);

    /// Takes a batch of changes; packets see them when this returns. What cannot be installed is
    /// kept, and installed when it can be.
    fn apply(&mut self, host: &Host, changes: Vec<Change>);

    /// The same with steps of any kind. A back end that does not provide this takes only the changes.
    fn edit(&mut self, host: &Host, edits: Vec<Edit>) {
        self.apply(
            host,
            edits.iter().filter_map(Edit::change).cloned().collect(),
        );
    }

    /// Whether [`Self::apply`] has left work that can wait, or [`Self::observe`] has.
    fn has_backlog(&self) -> bool {
        false
    }

    /// Does a few milliseconds of that work.
    fn work_off(&mut self, _host: &Host) {}

    /// Ready when work that ran on other threads has ended. [`Self::work_off`] then takes its results.
    fn poll_work(&mut self, _cx: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }

    /// Whether no interface is still being set up.
    fn is_settled(&self) -> bool {
        true
    }

    /// Whose [`Self::sid_problem`] or [`Self::line_problem`] may have changed since the last call.
    fn take_news(&mut self) -> News {
        News::All
    }

    /// Leaves the packets to the kernel until [`Self::release`], so that none meets half a table.
    fn hold(&mut self) {}

    /// Says that all that is known at the start has been applied.
    fn release(&mut self, _host: &Host) {}

    /// Replaces the list of interfaces, if the back end has one. The others are not disturbed.
    fn set_interfaces(&mut self, _host: &Host, _names: &[InterfaceName]) {}

    /// Says that every source has had its say since the start. Until then, a back end whose state
    /// outlives the process keeps what it found and has not been told about; now it removes that.
    fn sweep(&mut self, _host: &Host) {}

    /// Why a route is not installed.
    fn route_problem(&self, host: &Host, key: &RouteKey) -> Option<String>;

    /// Whether a route that has a problem holds its prefix all the same, and drops the packets.
    fn route_drops(&self, _host: &Host, _key: &RouteKey) -> bool {
        false
    }

    /// Every route and SID that holds `destination`, the kernel's too, in the order of the lookup.
    fn lookup(
        &self,
        host: &Host,
        vrf: &VrfName,
        source: Option<Ipv6Addr>,
        destination: IpAddr,
    ) -> Vec<Candidate>;

    /// Why the back end does not itself forward by someone else's SRv6 route or SID, such as FRR's.
    fn foreign_problem(&self, _host: &Host, _key: &RouteKey) -> Option<String> {
        None
    }

    /// Why a SID is not installed.
    fn sid_problem(&self, host: &Host, sid: &Ipv6Net) -> Option<String>;

    /// Why a circuit's frames cannot be taken or sent: its port is missing or down, say. A line
    /// that has no path has no problem for that alone.
    fn line_problem(&self, _host: &Host, _circuit: &Circuit) -> Option<String> {
        Some(format!("the {} back end does not have lines", self.name()))
    }

    /// Follows the next `count` packets that match. One trace can be on at a time.
    fn trace(&mut self, _filter: TraceFilter, _count: usize) -> Result<Trace, String> {
        Err(cannot_trace(self.name()))
    }

    /// Follows a frame as if it had arrived, but sends and counts nothing. Its destination MAC
    /// address, if all zeros, stands for the interface's.
    fn trace_frame(
        &self,
        _interface: &InterfaceName,
        _frame: Vec<u8>,
    ) -> Result<TracedPacket, String> {
        Err(cannot_trace(self.name()))
    }

    /// Why the back end is not forwarding all that it should.
    fn problem(&self) -> Option<String>;

    fn counters(&mut self) -> Counters;

    /// At least the `interfaces` and `workers` of those, at a cost that the SIDs do not add to.
    fn port_counters(&mut self) -> Counters {
        self.counters()
    }
}

fn cannot_trace(back_end: &str) -> String {
    format!("the {back_end} back end cannot trace packets; use `srv6d lookup`, or tcpdump")
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl From<(u64, u64)> for Traffic {
    fn from((packets, bytes): (u64, u64)) -> Self {
        Self { packets, bytes }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// What each SID processed successfully (RFC 8986, section 6), in IP bytes.
    pub sids: BTreeMap<Ipv6Net, Traffic>,
    /// What each VRF's routes encapsulated, in bytes of the inner packets.
    pub encapsulated: BTreeMap<VrfName, Traffic>,
    /// What was steered into each policy's segment lists, in bytes of the inner packets. An
    /// account is here from when a path names it, and outlasts a failover. What a policy's long
    /// unused lists had counted is under the list `::`.
    pub accounts: BTreeMap<Account, Traffic>,
    pub lines: BTreeMap<Circuit, LineCounters>,
    pub interfaces: Vec<InterfaceCounters>,
    /// What each worker received.
    pub workers: Vec<Traffic>,
    /// Every reason, those at zero too.
    pub drops: Vec<DropCounter>,
}

/// Frames, without the circuit's tags.
#[derive(Clone, Copy, Debug, Default)]
pub struct LineCounters {
    /// From the circuit, into the core.
    pub encapsulated: Traffic,
    /// From a SID, out of the circuit.
    pub delivered: Traffic,
}

/// Frames, with their Ethernet headers. A received GSO frame counts once.
#[derive(Clone, Debug)]
pub struct InterfaceCounters {
    pub name: InterfaceName,
    pub vrf: Option<VrfName>,
    pub problem: Option<String>,
    /// The driver in use, and why if it is not the one that was asked for.
    pub io: Option<String>,
    pub received: Traffic,
    pub sent: Traffic,
}

#[derive(Clone, Debug)]
pub struct DropCounter {
    pub reason: &'static str,
    pub meaning: &'static str,
    pub packets: u64,
}
