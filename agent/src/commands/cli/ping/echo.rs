//! Ping: requests at an interval, and a summary of loss and round-trip time.

use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use super::Options;
use super::prober::{Event, Probe, Prober};

#[derive(Serialize)]
struct Summary {
    sent: u16,
    received: usize,
    errors: usize,
    loss_percent: f64,
    rtt_ms: Option<RoundTrips>,
    probes: Vec<Probe>,
}

#[derive(Debug, PartialEq, Serialize)]
struct RoundTrips {
    min: f64,
    avg: f64,
    max: f64,
    /// The standard deviation, under ping(8)'s name for it.
    mdev: f64,
}

/// Returns whether any reply came.
pub async fn run(options: &Options, prober: &mut Prober<'_>) -> anyhow::Result<bool> {
    let count = options.count.unwrap_or(5);
    let interval = options.interval.unwrap_or(Duration::from_secs(1));
    if let Some(hops) = options.max_hops {
        prober.set_hop_limit(hops)?;
    }
    options.say_heading("PING")?;
    let (mut sent, mut probes, mut due) = (0, Vec::new(), Instant::now());
    while sent < count || prober.is_waiting() {
        match prober.next((sent < count).then_some(due)).await? {
            Event::Due => {
                // After a stall, as by Ctrl-Z, there is no burst to catch up.
                due = (due + interval).max(Instant::now());
                match prober.send().await {
                    Ok(()) => {}
                    Err(error) if sent == 0 => return Err(error),
                    // A route that is gone for a while is loss to be measured.
                    Err(error) => super::complain(&error),
                }
                sent += 1;
            }
            Event::Settled(probe) => {
                options.say(&describe(&probe, options.size))?;
                probes.push(probe);
            }
            Event::Interrupted => break,
        }
    }
    let summary = Summary::of(sent, probes);
    options.say(&format!("--- {} ping statistics ---", options.destination))?;
    options.say(&summary.text())?;
    options.report(&summary)?;
    Ok(summary.received > 0)
}

fn describe(probe: &Probe, size: u16) -> String {
    let sequence = probe.sequence;
    let Some((from, time)) = probe.from.zip(probe.rtt_ms) else {
        return format!("No answer for icmp_seq={sequence}");
    };
    match &probe.error {
        Some(error) => format!("From {from} icmp_seq={sequence} {error}, {}", error.place()),
        None => {
            let bytes = u32::from(size) + 8;
            format!("{bytes} bytes from {from}: icmp_seq={sequence} time={time:.3} ms")
        }
    }
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

impl Summary {
    fn of(sent: u16, mut probes: Vec<Probe>) -> Self {
        probes.sort_by_key(|probe| probe.sequence);
        let replies = probes.iter().filter(|probe| probe.is_reply());
        let times: Vec<_> = replies.filter_map(|probe| probe.rtt_ms).collect();
        let lost = f64::from(sent) - times.len() as f64;
        Self {
            sent,
            received: times.len(),
            errors: probes.iter().filter(|probe| probe.error.is_some()).count(),
            loss_percent: rounded(100.0 * lost / f64::from(sent.max(1))),
            rtt_ms: RoundTrips::of(&times),
            probes,
        }
    }

    fn text(&self) -> String {
        let errors = match self.errors {
            0 => String::new(),
            errors => format!("+{errors} errors, "),
        };
        let mut text = format!(
            "{} packets transmitted, {} received, {errors}{}% packet loss",
            self.sent, self.received, self.loss_percent
        );
        if let Some(rtt) = &self.rtt_ms {
            text += &format!(
                "\nrtt min/avg/max/mdev = {:.3}/{:.3}/{:.3}/{:.3} ms",
                rtt.min, rtt.avg, rtt.max, rtt.mdev
            );
        }
        text
    }
}

impl RoundTrips {
    fn of(times: &[f64]) -> Option<Self> {
        let count = times.len() as f64;
        let mean = times.iter().sum::<f64>() / count;
        let squares: f64 = times.iter().map(|time| (time - mean).powi(2)).sum();
        Some(Self {
            min: times.iter().copied().reduce(f64::min)?,
            avg: rounded(mean),
            max: times.iter().copied().reduce(f64::max)?,
            mdev: rounded((squares / count).sqrt()),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    #[test]
    fn the_summary_counts_unanswered_requests_as_lost() {
        let reply = |time| Probe {
            from: Some(Ipv6Addr::LOCALHOST),
            rtt_ms: Some(time),
            ..Probe::default()
        };
        let mut probes = Vec::from([2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0].map(reply));
        probes.push(Probe::default());
        assert_eq!(
            Summary::of(10, probes).text(),
            "10 packets transmitted, 8 received, 20% packet loss\n\
             rtt min/avg/max/mdev = 2.000/5.000/9.000/2.000 ms"
        );
    }
}
