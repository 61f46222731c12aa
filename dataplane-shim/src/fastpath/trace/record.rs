//! Puts one packet's way into words.

use std::collections::BTreeMap;
use std::time::SystemTime;

use packet_engine::{Action, DropCause, DropReason, PortId, Step, VrfId};

use super::Source;
use crate::{InterfaceName, TraceStep, TracedPacket, VrfName};

/// As they were when the trace began.
pub(super) struct Names {
    pub ports: Vec<InterfaceName>,
    pub vrfs: BTreeMap<VrfId, VrfName>,
}

impl Names {
    fn port(&self, id: PortId) -> Option<&InterfaceName> {
        self.ports.get(id.0 as usize)
    }

    fn vrf(&self, id: VrfId) -> String {
        let name = self.vrfs.get(&id);
        name.map_or("a new VRF".to_owned(), |name| format!("VRF {name}"))
    }
}

pub(super) struct Record<'a> {
    names: &'a Names,
    packet: TracedPacket,
    /// It has been sent, delivered or dropped, or waits.
    has_verdict: bool,
    /// It has gone into netfilter, and not come back.
    in_filter: bool,
}

fn words(action: Action) -> &'static str {
    match action {
        Action::Forward(_) => "a route",
        Action::Sid(_) => "a local SID",
        Action::Local => "an address of this router",
        Action::Kernel => "a route that only the kernel can follow",
        Action::Blackhole => "a blackhole route",
        Action::Unreachable => "an unreachable route",
        Action::Prohibit => "a prohibit route",
    }
}

impl<'a> Record<'a> {
    /// The router's own packet comes from `lo`, with zeros for its MAC addresses.
    pub fn new(
        names: &'a Names,
        worker: Option<usize>,
        source: Source,
        bytes: &[u8],
    ) -> Option<Self> {
        let (interface, frame) = match source {
            Source::Port(port, None) => (names.port(port)?.clone(), bytes.into()),
            Source::Port(port, Some(tag)) => {
                let (addresses, rest) = bytes.split_at_checked(12)?;
                let tag = [tag.ethertype, tag.control].map(u16::to_be_bytes);
                (
                    names.port(port)?.clone(),
                    [addresses, tag.as_flattened(), rest].concat(),
                )
            }
            Source::Host => {
                let ethertype: u16 = if bytes.first()? >> 4 == 4 {
                    0x0800
                } else {
                    0x86dd
                };
                (
                    "lo".parse().ok()?,
                    [&[0; 12][..], &ethertype.to_be_bytes(), bytes].concat(),
                )
            }
        };
        let packet = TracedPacket {
            time: SystemTime::now(),
            worker,
            interface,
            frame,
            steps: Vec::new(),
            sent: Vec::new(),
        };
        Some(Self {
            names,
            packet,
            has_verdict: false,
            in_filter: false,
        })
    }

    pub fn frame(&self) -> &[u8] {
        &self.packet.frame
    }

    fn add(&mut self, stage: &'static str, detail: String) {
        self.has_verdict |= matches!(stage, "send" | "host" | "drop" | "wait");
        self.packet.steps.push(TraceStep { stage, detail });
    }

    pub fn send(&mut self, port: PortId, frame: &[u8]) {
        if let Some(name) = self.names.port(port) {
            let mac: Vec<_> = frame
                .iter()
                .take(6)
                .map(|byte| format!("{byte:02x}"))
                .collect();
            self.add(
                "send",
                format!("{} bytes on {name} to {}", frame.len(), mac.join(":")),
            );
            self.packet.sent.push((name.clone(), frame.into()));
        }
    }

    pub fn deliver(&mut self, vrf: VrfId) {
        self.add(
            "host",
            format!("handed to the kernel in {}", self.names.vrf(vrf)),
        );
    }

    pub fn note(&mut self, step: Step) {
        self.in_filter = matches!(step, Step::Netfilter { .. });
        let (stage, detail) = match step {
            Step::Circuit { tags: 0 } => ("circuit", "the whole port's".to_owned()),
            Step::Circuit { tags: 1 } => {
                ("circuit", "its first tag's, which is removed".to_owned())
            }
            Step::Circuit { .. } => (
                "circuit",
                "its first two tags', which are removed".to_owned(),
            ),
            Step::Segment(count) => ("segment", format!("a GSO frame, cut into {count} packets")),
            Step::Lookup {
                vrf,
                destination,
                found,
            } => {
                let found = found.map(|(prefix, action)| format!("{prefix}, {}", words(action)));
                let (vrf, found) = (self.names.vrf(vrf), found.unwrap_or("no route".to_owned()));
                ("lookup", format!("{destination} in {vrf}: {found}"))
            }
            Step::Behavior { name, next } => {
                ("behavior", format!("{name}, leaving a packet for {next}"))
            }
            Step::Encapsulate { source, segments } => {
                let segments: Vec<_> = segments.iter().map(ToString::to_string).collect();
                (
                    "encapsulate",
                    format!("from {source} along {}", segments.join(", ")),
                )
            }
            Step::Insert { first } => ("insert", format!("an SRH whose first segment is {first}")),
            Step::Restore { next } => (
                "proxy",
                format!("back from the appliance, and on to {next}"),
            ),
            Step::Netfilter { mark } => (
                "netfilter",
                format!("the inner packet goes in with mark {mark:#x}"),
            ),
            Step::Passed if self.packet.worker.is_none() => (
                "netfilter",
                "no rule is run on a described packet; taken as passed".to_owned(),
            ),
            Step::Passed => ("netfilter", "passed".to_owned()),
            Step::AwaitFragments => ("wait", "for the datagram's other fragments".to_owned()),
            Step::AwaitNeighbor(port, neighbor) => {
                let port = self
                    .names
                    .port(port)
                    .map(ToString::to_string)
                    .unwrap_or_default();
                (
                    "wait",
                    format!("for the kernel to resolve {neighbor} on {port}"),
                )
            }
            Step::Fragment { mtu } => ("fragment", format!("into packets of at most {mtu} bytes")),
            Step::Drop(why) => ("drop", format!("{}: {}", why.name(), why.meaning())),
            Step::Icmp { kind, code } => ("icmp", format!("an error of type {kind}, code {code}")),
        };
        self.add(stage, detail);
    }

    pub fn note_drop(&mut self, cause: DropCause) {
        self.in_filter = false;
        self.add("drop", format!("{}: {}", cause.name(), cause.meaning()));
    }

    pub fn finish(mut self) -> TracedPacket {
        if self.in_filter {
            self.note(Step::Drop(DropReason::Netfilter));
        } else if !self.has_verdict {
            self.add(
                "host",
                "left to the kernel, which has its own copy".to_owned(),
            );
        }
        self.packet
    }
}
