//! Gives back the memory that large answers have taken, once the clients are quiet.

use std::time::Duration;

use tokio::sync::Notify;

/// An answer of this size took many times as much to make.
pub const LARGE: usize = 128 << 10;
/// Longer than the pause between two pages of a list.
const QUIET: Duration = Duration::from_secs(2);

static FREED: Notify = Notify::const_new();

pub fn note_freed() {
    FREED.notify_one();
}

pub async fn trim_after_bursts() {
    loop {
        FREED.notified().await;
        while tokio::time::timeout(QUIET, FREED.notified()).await.is_ok() {}
        let _ = tokio::task::spawn_blocking(dataplane_shim::trim_heap).await;
    }
}
