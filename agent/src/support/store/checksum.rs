//! The first key of a stored JSON file: the CRC-32C of the file without that key's line.
//!
//! Without the line, the file is what srv6d 0.1.0 wrote. Damage to the key cannot make a file pass
//! for one of those, since no file may have a key that is unknown.

use std::borrow::Cow;

const BEFORE: &[u8] = b"{\n  \"crc32c\": \"";
const AFTER: &[u8] = b"\",";
const DIGITS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Right,
    Wrong,
    Absent,
}

/// `json` is an object with at least one key.
pub fn add(json: &[u8]) -> Vec<u8> {
    let keys = json.trim_ascii_start().get(1..).unwrap_or_default();
    [BEFORE, digits(keys).as_bytes(), AFTER, keys].concat()
}

/// The file without its checksum.
pub fn remove(file: &[u8]) -> (Cow<'_, [u8]>, Checksum) {
    let parts = file.strip_prefix(BEFORE).and_then(|rest| {
        let (found, rest) = rest.split_at_checked(DIGITS)?;
        Some((found, rest.strip_prefix(AFTER)?))
    });
    let Some((found, keys)) = parts else {
        return (file.into(), Checksum::Absent);
    };
    let checksum = match found == digits(keys).as_bytes() {
        true => Checksum::Right,
        false => Checksum::Wrong,
    };
    ([b"{", keys].concat().into(), checksum)
}

fn digits(keys: &[u8]) -> String {
    let sum = crc32c::crc32c_append(crc32c::crc32c(b"{"), keys);
    format!("{sum:0DIGITS$x}")
}
