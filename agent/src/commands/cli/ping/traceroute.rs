//! Traceroute: each hop's error quotes the request, and so tells its active segment there.

use std::ops::ControlFlow;

use serde::Serialize;
use tokio::time::Instant;

use super::Options;
use super::prober::{Event, Probe, Prober};

#[derive(Default, Serialize)]
struct Trace {
    reached: bool,
    hops: Vec<Hop>,
}

#[derive(Serialize)]
struct Hop {
    hop: u8,
    probes: Vec<Probe>,
}

/// Returns whether the destination replied.
pub async fn run(options: &Options, prober: &mut Prober<'_>) -> anyhow::Result<bool> {
    options.say_heading("TRACEROUTE")?;
    let (mut trace, mut due) = (Trace::default(), Instant::now());
    for number in 1..=options.max_hops.unwrap_or(30) {
        let mut hop = Hop {
            hop: number,
            probes: Vec::new(),
        };
        let flow = hop.probe(options, prober, &mut due).await?;
        options.say(&hop.text())?;
        trace.reached = hop.probes.iter().any(Probe::is_reply);
        let mut errors = hop.probes.iter().filter_map(|probe| probe.error.as_ref());
        let refused = errors.any(|error| !error.is_hop_limit());
        trace.hops.push(hop);
        if trace.reached || refused || flow.is_break() {
            break;
        }
    }
    options.report(&trace)?;
    Ok(trace.reached)
}

impl Hop {
    /// Breaks if it is interrupted.
    async fn probe(
        &mut self,
        options: &Options,
        prober: &mut Prober<'_>,
        due: &mut Instant,
    ) -> anyhow::Result<ControlFlow<()>> {
        prober.set_hop_limit(self.hop)?;
        let mut unsent = options.count.unwrap_or(3);
        while unsent > 0 || prober.is_waiting() {
            match prober.next((unsent > 0).then_some(*due)).await? {
                Event::Due => {
                    *due = Instant::now() + options.interval.unwrap_or_default();
                    prober.send().await?;
                    unsent -= 1;
                }
                Event::Settled(probe) => self.probes.push(probe),
                Event::Interrupted => return Ok(ControlFlow::Break(())),
            }
        }
        self.probes.sort_by_key(|probe| probe.sequence);
        Ok(ControlFlow::Continue(()))
    }

    /// A router and its segment are named again only when they differ from the last.
    fn text(&self) -> String {
        let mut words = vec![format!("{:2}", self.hop)];
        let mut last = None;
        for probe in &self.probes {
            let Some((from, time)) = probe.from.zip(probe.rtt_ms) else {
                words.push("*".into());
                continue;
            };
            if last.replace((from, &probe.error)) != Some((from, &probe.error)) {
                words.push(from.to_string());
                if let Some(error) = &probe.error {
                    words.push(error.place());
                    words.extend((!error.is_hop_limit()).then(|| error.to_string()));
                }
            }
            words.push(format!("{time:.3} ms"));
        }
        words.join("  ")
    }
}
