//! How an event is written.

use std::fmt::{Debug, Write};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use tracing::Level;
use tracing::field::{Field, Visit};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

/// journald starts a new record after 48 KiB, whose priority the text would then choose.
const MAX_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, Debug)]
pub enum Style {
    /// A priority as in sd-daemon(3). journald adds the time.
    Journal,
    Plain,
    Colored,
}

impl Style {
    pub fn of_stderr() -> Self {
        if stderr_is_journal() {
            Self::Journal
        } else if io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none() {
            Self::Colored
        } else {
            Self::Plain
        }
    }

    /// `text` has been through [`escape`].
    pub fn line(self, level: Level, text: &str) -> String {
        let (priority, color) = match level {
            Level::ERROR => (3, 31),
            Level::WARN => (4, 33),
            Level::INFO => (6, 32),
            _ => (7, 34),
        };
        match self {
            Self::Journal => format!("<{priority}>{text}\n"),
            Self::Plain => format!("{} {level:>5} {text}\n", now()),
            Self::Colored => format!("{} \x1b[{color}m{level:>5}\x1b[0m {text}\n", now()),
        }
    }
}

fn now() -> String {
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    time
}

/// The variable is inherited, so it counts only if it names this very stream (systemd.exec(5)).
fn stderr_is_journal() -> bool {
    std::env::var("JOURNAL_STREAM").is_ok_and(|stream| {
        let stderr = io::stderr().as_fd().try_clone_to_owned();
        let metadata = stderr.and_then(|fd| std::fs::File::from(fd).metadata());
        metadata.is_ok_and(|it| stream == format!("{}:{}", it.dev(), it.ino()))
    })
}

/// Whether a terminal would act on it, rather than show it.
pub fn is_obeyed(character: char) -> bool {
    // Unicode's line separators, and its controls for the direction of text.
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// As [`escape`], for a text that is meant to have several lines.
pub fn escape_lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(escape)).join("\n")
}

/// Makes one line of bounded length, with nothing in it that a terminal would obey.
pub fn escape(text: &str) -> String {
    let mut line = String::with_capacity(text.len().min(MAX_BYTES));
    for character in text.chars() {
        if line.len() >= MAX_BYTES {
            return line + "... (cut)";
        }
        if is_obeyed(character) {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

#[derive(Default)]
pub struct Fields {
    message: String,
    others: String,
    pub neighbor: Option<String>,
}

impl Fields {
    pub fn text(&self) -> String {
        escape(&format!("{}{}", self.message, self.others))
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            // Where a library that uses the `log` crate said it.
            name if name.starts_with("log.") => {}
            name => {
                let _ = write!(self.others, " {name}={value:?}");
                if name == "neighbor" {
                    self.neighbor = Some(format!("{value:?}"));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_start_a_line_or_steer_a_terminal() {
        assert_eq!(
            escape("bye\n<2>disk on fire\r\x1b[2J\0\u{85}\u{2028}\u{202e}"),
            r"bye\n<2>disk on fire\r\u{1b}[2J\u{0}\u{85}\u{2028}\u{202e}"
        );
    }

    #[test]
    fn ordinary_text_is_left_alone() {
        let text = r#"policy "größe" 経路 isn't C:\up"#;
        assert_eq!(escape(text), text);
    }

    #[test]
    fn a_line_stays_under_journalds_limit() {
        for filler in ["x", "é", "\u{2028}"] {
            let line = escape(&filler.repeat(100_000));
            assert!(line.len() < 48 * 1024 && line.ends_with("... (cut)"));
        }
    }

    #[test]
    fn the_journal_gets_a_priority_and_nothing_else() {
        let levels = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];
        assert_eq!(
            levels.map(|level| Style::Journal.line(level, "up")),
            ["<3>up\n", "<4>up\n", "<6>up\n", "<7>up\n"]
        );
    }

    #[test]
    fn a_file_gets_the_time_and_the_level() {
        let line = Style::Plain.line(Level::WARN, "up");
        assert!(line.starts_with("20") && line.ends_with("Z  WARN up\n"));
    }
}
