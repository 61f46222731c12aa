//! The files of `state-dir` that have copies, all together.

use std::path::Path;

use crate::core::intent;
use crate::model::state;
use crate::servers::vtysh;
use crate::support::store::Store;

/// Writes each file and its copy again, if they differ or lack a checksum. The caller holds the
/// lock on `state_dir`.
pub fn mend(state_dir: &Path) {
    Store::<state::Functions>::new(state_dir).mend();
    Store::<intent::Stored>::new(state_dir).mend();
    Store::<vtysh::Typed>::new(state_dir).mend();
}

/// What [`mend`] would complain of. Fails if the SIDs or the API's objects are lost.
pub fn damage_in(state_dir: &Path) -> anyhow::Result<Vec<String>> {
    let all = [
        Store::<state::Functions>::new(state_dir).damage()?,
        Store::<intent::Stored>::new(state_dir).damage()?,
        // It matters only with `frr.vtysh`.
        (Store::<vtysh::Typed>::new(state_dir).damage()).unwrap_or_default(),
    ];
    Ok(all.into_iter().flatten().collect())
}
