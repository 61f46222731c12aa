//! The changes since a large [`Store`] was last written, so that one costs what it changes.
//!
//! `NAME.journal` and its copy have the same lines, each after its CRC-32C. The first line tells the
//! contents that the others are changes to. Writing the store removes both.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use serde::Serialize;

use super::checksum::{self, Checksum};
use super::{Document, FORMAT, Store, encode};
use crate::support::files;

/// A store of up to this many bytes is as quickly written whole, and then needs no other file.
const SMALL: u64 = 32 << 10;
/// No change takes more than this many times the room in the store, which is indented.
const GROWTH: u64 = 16;

pub trait Journaled: Document {
    /// Makes a change that was given to [`Journal::save`].
    fn replay(&mut self, json: &[u8]) -> Result<(), String>;
}

pub struct Journal<D> {
    store: Store<D>,
    paths: [PathBuf; 2],
    /// What is in the store. Without it, the store has to be written before more is appended.
    base: Option<Base>,
    /// Of each of the two, or 0 if they do not exist.
    length: u64,
}

struct Base {
    size: u64,
    heading: Vec<u8>,
}

impl Base {
    /// It is the same with the file's checksum and without.
    fn of(file: &[u8]) -> Self {
        let json = checksum::remove(file).0;
        let (bytes, sum) = (json.len(), crc32c::crc32c(&json));
        let heading = format!(r#"{{"format":{FORMAT},"bytes":{bytes},"crc32c":"{sum:08x}"}}"#);
        Self {
            size: file.len() as u64,
            heading: heading.into(),
        }
    }
}

impl<D: Journaled> Journal<D> {
    /// Reads the store and the changes since. It changes nothing, and so needs no lock.
    pub fn open(state_dir: &Path) -> anyhow::Result<(Self, D)> {
        let store = Store::<D>::new(state_dir);
        let found = store.choose(store.read())?;
        let mut journal = Self {
            paths: (store.paths.each_ref()).map(|it| it.with_extension("journal")),
            base: found.rewrite.as_deref().map(Base::of),
            store,
            length: 0,
        };
        let mut contents = found.contents;
        let files = (journal.paths.each_ref()).map(|path| match files::read(path, D::LIMIT) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            // It is as one whose first line is damaged.
            read => Some(read.unwrap_or_else(|_| vec![0])),
        });
        if files.iter().any(Option::is_some) {
            journal.replay(&files.map(Option::unwrap_or_default), &mut contents)?;
            // Nothing may follow what could be half a line.
            (journal.base, journal.length) = (None, 1);
        }
        Ok((journal, contents))
    }

    pub fn file(&self) -> &Path {
        self.store.file()
    }

    /// When this returns `Ok`, the change survives a loss of power. Else the old contents do.
    /// `contents` gives all that there is after the change.
    pub fn save<C: Serialize>(
        &mut self,
        change: &impl Serialize,
        contents: impl FnOnce() -> C,
    ) -> Result<(), String> {
        let Some(lines) = self.lines_for(change) else {
            return self.write(encode(&contents()));
        };
        if self.append(&lines).is_ok() {
            self.length += lines.len() as u64;
            return Ok(());
        }
        for path in &self.paths {
            let file = OpenOptions::new().write(true).open(path);
            let _ = file.and_then(|it| it.set_len(self.length).and_then(|()| it.sync_data()));
        }
        (self.base, self.length) = (None, 1);
        self.write(encode(&contents()))
    }

    /// Leaves all in the store, for people and for releases that know of no journal.
    pub fn fold<C: Serialize>(&mut self, contents: impl FnOnce() -> C) {
        if self.length == 0 {
            return;
        }
        // Going back to 0.1.0, the package takes the checksum out before it stops the daemon.
        let old = files::read(self.file(), D::LIMIT);
        let is_plain = old.is_ok_and(|it| checksum::remove(&it).1 == Checksum::Absent);
        let bytes = encode(&contents()).map(|it| match is_plain {
            true => checksum::remove(&it).0.into_owned(),
            false => it,
        });
        if let Err(why) = self.write(bytes) {
            let journal = self.paths[0].display();
            tracing::warn!("{why}; the latest changes stay in {journal}");
        }
    }

    /// `None` if the store is to be written instead. That happens once the journal would be the
    /// larger, so each change pays a constant share of it.
    fn lines_for(&self, change: &impl Serialize) -> Option<Vec<u8>> {
        let base = self.base.as_ref().filter(|base| base.size > SMALL)?;
        let mut lines = match self.length {
            0 => line(&base.heading),
            _ => Vec::new(),
        };
        lines.extend(line(&serde_json::to_vec(change).ok()?));
        let length = self.length + lines.len() as u64;
        let is_there = |path| fs::metadata(path).is_ok_and(|it| it.len() == base.size);
        let fits = length <= base.size && base.size + GROWTH * length <= D::LIMIT;
        (fits && self.store.paths.iter().all(is_there)).then_some(lines)
    }

    /// One after the other, so that a loss of power leaves at most one with half a line.
    fn append(&self, lines: &[u8]) -> io::Result<()> {
        let is_new = self.length == 0;
        for path in &self.paths {
            let mut file = (OpenOptions::new().append(true).create_new(is_new)).open(path)?;
            if file.metadata()?.len() != self.length {
                return Err(io::Error::other("something else has written to it"));
            }
            file.write_all(lines)?;
            file.sync_data()?;
        }
        if is_new { self.sync_folder() } else { Ok(()) }
    }

    fn write(&mut self, bytes: serde_json::Result<Vec<u8>>) -> Result<(), String> {
        let bytes = bytes.map_err(|error| error.to_string())?;
        self.base = None;
        self.store.write(&bytes)?;
        // A journal that stays is passed over, since its first line tells other contents.
        if self.length == 0 || self.remove().is_ok() {
            (self.base, self.length) = (Some(Base::of(&bytes)), 0);
        }
        Ok(())
    }

    fn remove(&self) -> io::Result<()> {
        for path in &self.paths {
            match fs::remove_file(path) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        self.sync_folder()
    }

    fn sync_folder(&self) -> io::Result<()> {
        File::open(self.file().with_file_name("."))?.sync_all()
    }

    fn replay(&self, files: &[Vec<u8>; 2], contents: &mut D) -> anyhow::Result<()> {
        let [name, other] = self.paths.each_ref().map(|it| it.display());
        let store = self.file().display();
        let copies = files.each_ref().map(|it| whole_lines(it));
        let advice = format!("delete both to lose the changes since {store} was written");
        match copies.each_ref().map(|(_, is_whole)| *is_whole) {
            [true, true] => {}
            [false, false] => bail!("{name} and {other} are damaged; restore one, or {advice}"),
            [is_whole, _] => {
                let damaged = if is_whole { &other } else { &name };
                tracing::warn!("{damaged} is damaged or cut short; using the other copy too");
            }
        }
        let [(one, _), (two, _)] = copies;
        let lines = if one.len() >= two.len() { one } else { two };
        let Some((heading, changes)) = lines.split_first() else {
            return Ok(());
        };
        if self.base.as_ref().is_none_or(|it| it.heading != *heading) {
            tracing::warn!("{store} has been replaced since {name} was begun, which is dropped");
            return Ok(());
        }
        (changes.iter().try_for_each(|it| contents.replay(it)))
            .map_err(|why| anyhow!("{name} and {other} cannot be used ({why}); {advice}"))
    }
}

fn line(json: &[u8]) -> Vec<u8> {
    let sum = format!("{:08x} ", crc32c::crc32c(json));
    [sum.as_bytes(), json, b"\n"].concat()
}

/// The JSON of the lines before the first that is damaged, and whether none is.
fn whole_lines(file: &[u8]) -> (Vec<&[u8]>, bool) {
    let mut lines = Vec::new();
    for text in file.split_inclusive(|byte| *byte == b'\n') {
        match text.get(9..text.len() - 1) {
            Some(json) if line(json) == text => lines.push(json),
            _ => return (lines, false),
        }
    }
    (lines, true)
}
