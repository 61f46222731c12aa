//! The time from an update to its installation.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{HistogramOpts, HistogramVec};

/// One route takes tens of microseconds, and a full table seconds.
const BUCKETS: [f64; 11] = [
    0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0,
];

/// Where an update came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Config,
    Api,
    Vtysh,
    Frr,
    Kernel,
    Bgp,
}

impl Source {
    const ALL: [Self; 6] = [
        Self::Config,
        Self::Api,
        Self::Vtysh,
        Self::Frr,
        Self::Kernel,
        Self::Bgp,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::Config => "config",
            Self::Api => "api",
            Self::Vtysh => "vtysh",
            Self::Frr => "frr",
            Self::Kernel => "kernel",
            Self::Bgp => "bgp",
        }
    }
}

static UPDATES: LazyLock<prometheus::Result<HistogramVec>> = LazyLock::new(|| {
    let help = "Time from taking an update until the data plane has installed it.";
    let options = HistogramOpts::new("srv6d_update_duration_seconds", help);
    let family = HistogramVec::new(options.buckets(BUCKETS.to_vec()), &["source"])?;
    // Prometheus sees no increase in a series that is born with its first update.
    for source in Source::ALL {
        family.get_metric_with_label_values(&[source.label()])?;
    }
    Ok(family)
});

/// Records one update, or one batch of them, that changed the data plane.
pub fn time_update(source: Source, took: Duration) {
    if let Ok(family) = &*UPDATES {
        let histogram = family.with_label_values(&[source.label()]);
        histogram.observe(took.as_secs_f64());
    }
}

pub fn gather() -> prometheus::Result<Vec<MetricFamily>> {
    match &*UPDATES {
        Ok(family) => Ok(family.collect()),
        Err(error) => Err(prometheus::Error::Msg(error.to_string())),
    }
}
