//! `GET /metrics` and `GET /ready`. docs/metrics.md lists every metric.

mod forwarding;
mod http;
mod page;
mod services;
mod sessions;

use bytes::Bytes;
use dataplane_shim::Descriptors;
use tokio::sync::Mutex;

pub use self::http::Server;

use self::page::Page;
use crate::daemon::Handle;
use crate::model::report::Summary;
use crate::support::coalesced::Coalesced;

struct Scraper {
    daemon: Handle,
    max_series: usize,
    /// Clients that scrape at the same time share the work, and the memory.
    text: Coalesced<Bytes>,
    /// The metrics that the cap cut last time.
    cut: Mutex<Vec<String>>,
}

impl Scraper {
    fn new(daemon: Handle, max_series: usize) -> Self {
        Self {
            daemon,
            max_series,
            text: Coalesced::default(),
            cut: Mutex::default(),
        }
    }

    async fn scrape(&self) -> anyhow::Result<Bytes> {
        self.text.ask(self.render()).await
    }

    async fn render(&self) -> anyhow::Result<Bytes> {
        let mut last_cut = self.cut.lock().await;
        let daemon = &self.daemon;
        let (summary, zebra, neighbors, statuses) = tokio::try_join!(
            daemon.summary(),
            daemon.zebra_status(),
            daemon.neighbors(),
            daemon.bgp().statuses()
        )?;
        let (text, cut) = tokio::task::block_in_place(|| {
            let mut page = Page::default();
            add_daemon(&mut page, &summary);
            forwarding::add(&mut page, &summary);
            services::add(&mut page, &summary);
            sessions::add_bgp(&mut page, &neighbors, &statuses);
            sessions::add_frr(&mut page, &summary.status.frr, zebra.as_ref());
            page.render(self.max_series, crate::support::timing::gather()?)
        })?;
        if cut != *last_cut && !cut.is_empty() {
            let (max, names) = (self.max_series, cut.join(", "));
            tracing::warn!("metrics.max-series is {max}, so series are left out of {names}");
        }
        *last_cut = cut;
        Ok(text.into())
    }
}

fn add_daemon(page: &mut Page, summary: &Summary) {
    let (page, status) = (&mut page.fixed, &summary.status);
    page.gauge(
        ("info", "The release and the data plane in use."),
        ["version", "dataplane"],
        [([status.version.clone(), status.dataplane.clone()], 1)],
    );
    let help = "Whether the configuration is applied and packets are forwarded.";
    page.single(("ready", help), status.ready);
    let help = "Time since the daemon started.";
    page.single(("uptime_seconds", help), status.uptime_seconds);
    let help = "Whether the last reload was applied.";
    page.single(
        ("config_last_reload_successful", help),
        summary.last_reload_ok,
    );
    let Descriptors { open, limit, .. } = Descriptors::count();
    page.single(("open_fds", "File descriptors in use."), open);
    page.single(("max_fds", "The limit on file descriptors."), limit);
    let help = "Log lines that the rate limit held back.";
    page.total(
        ("log_held_back_lines_total", help),
        crate::support::logging::held_back(),
    );
}
