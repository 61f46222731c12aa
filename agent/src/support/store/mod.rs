//! A JSON file of `state-dir` and its copy. Each has a checksum, so damage to one loses nothing.

pub mod checksum;
mod journal;
#[cfg(test)]
mod tests;

use std::fmt;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use anyhow::bail;
use serde::{Deserialize, Serialize};

use self::checksum::Checksum;
pub use self::journal::{Journal, Journaled};
use crate::support::files;

pub const FORMAT: u64 = 1;

/// What one file holds.
pub trait Document: Default + PartialEq {
    const NAME: &str;
    /// The most bytes of the file.
    const LIMIT: u64;
    /// What to do if it cannot be restored.
    const ADVICE: &str;
    /// Whether deleting the file, and not its copy, is enough to start afresh.
    const IS_RESET_BY_DELETION: bool = true;

    /// Reads [`FORMAT`]. It must refuse an unknown key at the top, which may be a damaged checksum's.
    fn parse(json: &[u8]) -> Result<Self, String>;

    /// Of a file and a copy that are both whole, the higher one counts, and else the file.
    fn revision(&self) -> u64 {
        0
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Unusable {
    Absent,
    Damaged(String),
    Format(u64),
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => write!(f, "is missing"),
            Self::Damaged(why) => write!(f, "is damaged ({why})"),
            Self::Format(format) => write!(
                f,
                "has format {format}, and this release reads only format {FORMAT}"
            ),
        }
    }
}

pub fn encode(contents: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let json = serde_json::to_string_pretty(contents)? + "\n";
    Ok(checksum::add(json.as_bytes()))
}

pub fn decode<D: Document>(file: &[u8]) -> Result<D, Unusable> {
    #[derive(Deserialize)]
    struct Header {
        format: u64,
    }
    let (json, checksum) = checksum::remove(file);
    let header = serde_json::from_slice(&json).map_err(|why| why.to_string());
    match header {
        Ok(Header { format }) if format != FORMAT => return Err(Unusable::Format(format)),
        _ if checksum == Checksum::Wrong => Err("its checksum is wrong".to_owned()),
        Ok(_) if json.trim_ascii_start().starts_with(b"{") => D::parse(&json),
        Ok(_) => Err("it is not a JSON object".to_owned()),
        Err(why) => Err(why),
    }
    .map_err(Unusable::Damaged)
}

pub struct Store<D> {
    /// The file, and its copy.
    paths: [PathBuf; 2],
    document: PhantomData<D>,
}

/// The one of the two that counts.
#[derive(Default)]
struct Found<D> {
    contents: D,
    /// Its bytes, if the two are to be written again.
    rewrite: Option<Vec<u8>>,
    /// What is wrong with the other.
    damage: Option<String>,
}

impl<D: Document> Store<D> {
    pub fn new(state_dir: &Path) -> Self {
        let file = state_dir.join(D::NAME);
        let copy = file.with_extension("copy.json");
        Self {
            paths: [file, copy],
            document: PhantomData,
        }
    }

    pub fn file(&self) -> &Path {
        &self.paths[0]
    }

    /// It changes nothing, and so needs no lock.
    pub fn load(&self) -> anyhow::Result<D> {
        self.choose(self.read()).map(|found| found.contents)
    }

    /// When this returns `Ok`, the contents survive a loss of power. Else the old ones do.
    pub fn save(&self, contents: &impl Serialize) -> Result<(), String> {
        let bytes = encode(contents).map_err(|error| error.to_string())?;
        self.write(&bytes)
    }

    pub fn damage(&self) -> anyhow::Result<Option<String>> {
        self.choose(self.read()).map(|found| found.damage)
    }

    pub fn mend(&self) {
        let files = self.read();
        let is_right = |file: &[u8]| checksum::remove(file).1 == Checksum::Right;
        if matches!(&files, [Ok(file), Ok(copy)] if file == copy && is_right(file)) {
            return;
        }
        // What cannot be mended is for `load` to tell, if the file is wanted at all.
        let found = self.choose(files).unwrap_or_default();
        if let Some(damage) = found.damage {
            tracing::warn!("{damage}; using the other copy, so nothing is lost");
        }
        let rewrite = (found.rewrite).map(|it| checksum::add(&checksum::remove(&it).0));
        if let Some(Err(why)) = rewrite.map(|bytes| self.write(&bytes)) {
            tracing::warn!("{why}");
        }
    }

    fn read(&self) -> [io::Result<Vec<u8>>; 2] {
        (self.paths.each_ref()).map(|path| files::read(path, D::LIMIT))
    }

    fn choose(&self, files: [io::Result<Vec<u8>>; 2]) -> anyhow::Result<Found<D>> {
        let names = self.paths.each_ref().map(|path| path.display());
        let decoded = |file: &io::Result<Vec<u8>>| match file {
            Ok(bytes) => decode::<D>(bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(Unusable::Absent),
            Err(error) => Err(Unusable::Damaged(error.to_string())),
        };
        let bytes = (files.each_ref()).map(|it| it.as_deref().unwrap_or_default());
        let flips = flipped_bits(bytes);
        let is_unchecked = |file: &[u8]| checksum::remove(file).1 == Checksum::Absent;
        let found = |contents, index: usize, damage| Found {
            contents,
            rewrite: Some(bytes[index].to_vec()),
            damage,
        };
        let mended = |contents, index: usize, other| {
            let other = match other {
                Unusable::Absent => return Ok(found(contents, index, None)),
                Unusable::Format(format) if flips == Some(1) => {
                    Unusable::Damaged(format!("its format reads {format}"))
                }
                Unusable::Format(_) => bail!("{} {other}; {NEWER}", names[1 - index]),
                damaged => damaged,
            };
            let damage = format!("{} {other}", names[1 - index]);
            Ok(found(contents, index, Some(damage)))
        };
        let file = match decoded(&files[0]) {
            Ok(contents) if flips == Some(0) => return Ok(found(contents, 0, None)),
            Err(Unusable::Absent) if D::IS_RESET_BY_DELETION => return Ok(Found::default()),
            file => file,
        };
        match (file, decoded(&files[1])) {
            (Ok(file), Ok(copy)) if copy.revision() > file.revision() => Ok(found(copy, 1, None)),
            // A write that was interrupted changes the revision, or nearly always the length.
            (Ok(file), Ok(copy))
                if flips.is_some()
                    && bytes.into_iter().all(is_unchecked)
                    && file.revision() == copy.revision()
                    && file != copy =>
            {
                let [file, copy] = names;
                bail!(
                    "{file} or {copy} is damaged: they differ, and neither has a checksum; \
                     compare them, and copy the right one over the other"
                )
            }
            (Ok(file), Ok(_)) => Ok(found(file, 0, None)),
            (Ok(file), Err(other)) => mended(file, 0, other),
            (Err(other), Ok(copy)) => mended(copy, 1, other),
            (Err(Unusable::Absent), Err(Unusable::Absent)) => Ok(Found::default()),
            (Err(newer @ Unusable::Format(_)), _) => bail!("{} {newer}; {NEWER}", names[0]),
            (_, Err(newer @ Unusable::Format(_))) => bail!("{} {newer}; {NEWER}", names[1]),
            (Err(file), Err(copy)) => {
                let ([name, other], advice) = (names, D::ADVICE);
                bail!("{name} {file}, and {other} {copy}; restore one, or {advice}")
            }
        }
    }

    /// After a loss of power each of the two is whole: the new one if this returned `Ok`.
    fn write(&self, bytes: &[u8]) -> Result<(), String> {
        let file = self.file();
        let drafts = (self.paths.each_ref()).map(|it| it.with_extension("json.new"));
        let write = || {
            files::check_size(bytes.len() as u64, D::LIMIT)?;
            // Both drafts first, so that a full disk leaves both files as they were.
            for draft in &drafts {
                let mut draft = File::create(draft)?;
                draft.write_all(bytes)?;
                draft.sync_all()?;
            }
            for (draft, path) in drafts.iter().zip(&self.paths).rev() {
                fs::rename(draft, path)?;
            }
            File::open(file.with_file_name("."))?.sync_all()?;
            // The folder itself may be new. Where its parent cannot be opened, another has made it.
            File::open(file.with_file_name("..")).map_or(Ok(()), |parent| parent.sync_all())
        };
        write().map_err(|error| {
            let _ = drafts.each_ref().map(fs::remove_file);
            format!("cannot write {}: {error}", file.display())
        })
    }
}

const NEWER: &str = "run the newer release that wrote it";

/// `None` if their lengths differ.
fn flipped_bits([one, other]: [&[u8]; 2]) -> Option<u64> {
    let each = (one.iter().zip(other)).map(|(a, b)| u64::from((a ^ b).count_ones()));
    (one.len() == other.len()).then(|| each.sum())
}
