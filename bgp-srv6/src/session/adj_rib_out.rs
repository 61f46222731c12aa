//! One session's Adj-RIB-Out: what the neighbour has been sent, and what is queued for it.
//!
//! Only NLRI are queued. What to say about them is looked up when the socket has room, so a slow
//! neighbour gets each one's latest state and costs no more than one entry for each.

use std::collections::{BTreeSet, VecDeque};

use bytes::BytesMut;
use rustc_hash::FxHashMap;

use super::negotiation::NegotiatedCapabilities;
use crate::codec::{self, AsPath, Attributes, NlriList, ServiceTlv};
use crate::export::ExportAttributes;
use crate::family::Nlri;
use crate::rib::DEFAULT_LOCAL_PREF;
use crate::route_tables::RouteTables;
use crate::{Color, Config, Family};

/// How many routes are packed together: some 64 KiB of VPN-IPv4 routes.
const BATCH: usize = 4096;

enum Queued {
    Route(Nlri),
    EndOfRib(Family),
}

#[derive(Default)]
pub(super) struct AdjRibOut {
    queue: VecDeque<Queued>,
    queued: BTreeSet<Nlri>,
    sent: [BTreeSet<Nlri>; Family::ALL.len()],
}

impl AdjRibOut {
    /// Queues End-of-RIB, after all that is queued now.
    pub fn enqueue_end_of_rib(&mut self, families: &[Family]) {
        self.queue
            .extend(families.iter().copied().map(Queued::EndOfRib));
    }

    /// Queues those routes that are in one of the families.
    pub fn enqueue_updates(&mut self, routes: impl Iterator<Item = Nlri>, families: &[Family]) {
        for nlri in routes {
            if families.contains(&nlri.family()) && self.queued.insert(nlri) {
                self.queue.push_back(Queued::Route(nlri));
            }
        }
    }

    pub fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn advertised(&self, family: Family) -> usize {
        self.sent[family as usize].len()
    }

    /// Writes the UPDATEs for one batch, and returns how many. That may be none.
    pub fn emit(
        &mut self,
        out: &mut BytesMut,
        tables: &RouteTables,
        local: &Config,
        negotiated: &NegotiatedCapabilities,
    ) -> u64 {
        let mut groups: Vec<(_, NlriList)> = Vec::new();
        let mut positions = FxHashMap::default();
        let mut finished = Vec::new();
        for queued in self.queue.drain(..self.queue.len().min(BATCH)) {
            let (family, nlri) = match queued {
                Queued::Route(nlri) => (nlri.family(), nlri),
                Queued::EndOfRib(family) => {
                    finished.push(family);
                    continue;
                }
            };
            self.queued.remove(&nlri);
            let (export, label_field) = tables.export(nlri).unzip();
            let export = export.zip(negotiated.next_hop(local, family).ok());
            let sent = &mut self.sent[family as usize];
            if export.is_some() {
                sent.insert(nlri);
            } else if !sent.remove(&nlri) {
                continue;
            }
            let position = *positions.entry((family, export)).or_insert_with(|| {
                groups.push(((family, export), NlriList::default()));
                groups.len() - 1
            });
            groups[position].1.push(nlri, export.and(label_field));
        }
        if self.queue.is_empty() {
            self.queue.shrink_to(BATCH);
        }

        let dialect = negotiated.dialect();
        let mut messages = finished.len() as u64;
        for ((family, export), routes) in groups {
            messages += match export {
                Some((export, next_hop)) => {
                    let attributes = attributes(export, local.asn, negotiated.external);
                    codec::emit_advertisements(
                        out,
                        dialect,
                        (family, next_hop),
                        &attributes,
                        &routes,
                    )
                }
                None => codec::emit_withdrawals(out, dialect, family, &routes),
            };
        }
        finished
            .into_iter()
            .for_each(|family| codec::emit_end_of_rib(out, family));
        messages
    }
}

/// RFC 4271, 5.1.
fn attributes(export: ExportAttributes<'_>, asn: u32, external: bool) -> Attributes {
    let sids = |wanted| {
        let sid = export.sid.filter(|(service, _)| *service == wanted);
        Vec::from_iter(sid.map(|(_, sid)| sid))
    };
    Attributes {
        origin: export.origination.origin,
        as_path: if external {
            AsPath::of(asn)
        } else {
            AsPath::default()
        },
        med: export.origination.med,
        local_pref: (!external).then_some(DEFAULT_LOCAL_PREF),
        extended_communities: export
            .targets
            .iter()
            .map(|target| target.community())
            .chain(export.color.map(Color::community))
            .chain(export.community)
            .collect(),
        l3_sids: sids(ServiceTlv::L3),
        l2_sids: sids(ServiceTlv::L2),
        ..Attributes::default()
    }
}
