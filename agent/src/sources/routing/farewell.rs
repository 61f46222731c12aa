//! What FRR goes on advertising after a fast path has stopped.

use std::path::Path;
use std::time::Duration;

/// The question must not hold up the stop.
const PATIENCE: Duration = Duration::from_secs(1);

/// isisd advertises its locator for as long as its configuration names it, whatever becomes of the
/// routes and the SIDs. No ZAPI message changes that, and srv6d never edits FRR's configuration.
pub async fn warn_of_isis_locators(run_dir: &Path) {
    let config = zapi::vty::running_config(&run_dir.join("isisd.vty"), PATIENCE).await;
    let config = config.unwrap_or_default();
    for locator in (config.lines()).filter_map(|line| line.strip_prefix("  locator ")) {
        tracing::warn!(
            "isisd goes on advertising locator {locator}, and FRR gives srv6d no way to withdraw \
             it; to keep traffic away, type `no locator {locator}` under `router isis` and \
             `segment-routing srv6`"
        );
    }
}
