//! Whether work is in proportion to the change, and waits for nothing unrelated.

mod changes;
mod edits;
mod links;
mod vrfs;

use crate::vpn::Case;

pub fn cases() -> impl Iterator<Item = &'static Case> {
    [changes::CASES, edits::CASES, links::CASES, vrfs::CASES]
        .into_iter()
        .flatten()
}
