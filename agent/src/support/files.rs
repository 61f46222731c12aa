//! Reads the files that the daemon depends on, whatever has been put in their place.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::Path;

/// A regular file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let metadata = fs::metadata(path)?;
    // Opening a pipe would stop the daemon until someone wrote to it.
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    check_size(metadata.len(), limit)?;
    read_stream(File::open(path)?, limit)
}

/// All of a stream of at most `limit` bytes.
pub fn read_stream(stream: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.take(limit + 1).read_to_end(&mut bytes)?;
    check_size(bytes.len() as u64, limit).map(|()| bytes)
}

/// Also for a writer, which must not write what [`read`] would refuse.
pub fn check_size(size: u64, limit: u64) -> io::Result<()> {
    let why = match limit {
        _ if size <= limit => return Ok(()),
        0x10_0000.. => format!("it is larger than {} MiB", limit >> 20),
        _ => format!("it is larger than {limit} bytes"),
    };
    Err(io::Error::new(ErrorKind::FileTooLarge, why))
}
