//! What is wrong with a file, and where. No message quotes a line, which might hold a secret.

use std::fmt;
use std::path::PathBuf;

/// More than this many are counted, not listed.
pub const MAX_LISTED: usize = 20;

/// Line and column, from 1.
pub type Position = (usize, usize);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mistake {
    pub position: Option<Position>,
    pub message: String,
}

impl Mistake {
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            position: None,
            message: message.into(),
        }
    }

    /// A mistake at the end of `text`, which is the part of the file before it.
    pub fn after(text: &str, message: String) -> Self {
        let line = text.matches('\n').count() + 1;
        let column = text.chars().rev().take_while(|c| *c != '\n').count() + 1;
        Self {
            position: Some((line, column)),
            message,
        }
    }
}

/// Every mistake in one file, in the order of its lines.
#[derive(Debug)]
pub struct ConfigError {
    pub(super) path: PathBuf,
    pub(super) mistakes: Vec<Mistake>,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        for (index, mistake) in self.mistakes.iter().take(MAX_LISTED).enumerate() {
            if index > 0 {
                writeln!(f)?;
            }
            write!(f, "{path}:")?;
            if let Some((line, column)) = mistake.position {
                write!(f, "{line}:{column}:")?;
            }
            write!(f, " {}", mistake.message)?;
        }
        match self.mistakes.len().saturating_sub(MAX_LISTED) {
            0 => Ok(()),
            more => write!(f, "\n{path}: and {more} more"),
        }
    }
}

impl std::error::Error for ConfigError {}

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    candidates
        .into_iter()
        // Nothing of twice the length is alike, and the comparison is quadratic.
        .filter(|candidate| word.len() <= 2 * candidate.len())
        .map(|candidate| {
            let lower = candidate.to_lowercase();
            (
                strsim::normalized_damerau_levenshtein(&word, &lower),
                candidate,
            )
        })
        .filter(|(likeness, _)| *likeness >= 0.6)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}
