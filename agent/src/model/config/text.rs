//! Turns the bytes of a file, as editors save them, into text.

use std::fs::File;
use std::path::Path;

use toml_parser::lexer::TokenKind;

use super::error::Mistake;

/// Bounds memory when `--config` names a device or the wrong file.
const MAX_SIZE: u64 = 64 << 20;
/// Each count is allowed in any file, and beyond it one for so many bytes.
const TABLES: (usize, usize) = (500_000, 16);
const TOKENS: (usize, usize) = (12_000_000, 2);

pub fn read(path: &Path) -> Result<Vec<u8>, Mistake> {
    (File::open(path).and_then(|file| crate::support::files::read_stream(file, MAX_SIZE)))
        .map_err(|error| Mistake::new(format!("cannot read the file: {error}")))
}

/// Refuses a text that is denser than a configuration can be. The parser needs 100 bytes for a token
/// and 1,200 for a table, so the size alone would allow dozens of gibibytes.
pub fn check_weight(text: &str) -> Result<(), Mistake> {
    let [most_tables, most_tokens] = [TABLES, TOKENS].map(|it| it.0.max(text.len() / it.1));
    let (mut tables, mut starts_line) = (0, true);
    for (index, token) in toml_parser::Source::new(text).lex().enumerate() {
        let kind = token.kind();
        let is_heading = kind == TokenKind::LeftSquareBracket && starts_line;
        let opens = is_heading || matches!(kind, TokenKind::Dot | TokenKind::LeftCurlyBracket);
        tables += usize::from(opens);
        starts_line = kind == TokenKind::Newline || starts_line && kind == TokenKind::Whitespace;
        let excess = match (tables > most_tables, index > most_tokens) {
            (true, _) => format!("{most_tables} tables"),
            (_, true) => format!("{most_tokens} words, signs and spaces"),
            _ => continue,
        };
        return Err(Mistake::new(format!("the file has more than {excess}")));
    }
    Ok(())
}

/// Decodes by the byte-order mark, or as UTF-8, and makes every line end a line feed.
pub fn decode(bytes: &[u8]) -> Result<String, Mistake> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => utf8(rest)?,
    };
    if text.contains('\0') {
        return Err(Mistake::new(
            "the file contains NUL bytes, as UTF-32 and unmarked UTF-16 do; save it as UTF-8",
        ));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String, Mistake> {
    String::from_utf8(bytes.to_vec()).map_err(|error| {
        let (good, bad) = bytes.split_at(error.utf8_error().valid_up_to());
        let message = format!("byte {:#04x} is not UTF-8; save the file as UTF-8", bad[0]);
        Mistake::after(&String::from_utf8_lossy(good), message)
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Mistake> {
    let (units, odd) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| Mistake::new("the file is marked as UTF-16 but is not; save it as UTF-8"))
}

/// Explains a character that word processors and web pages put in place of an ASCII one.
pub fn lookalike(line: &str) -> Option<&'static str> {
    line.chars().find_map(|character| match character {
        '\u{2018}'..='\u{201f}' => Some("the line has a typographic quote, where TOML needs \""),
        '\u{a0}' | '\u{202f}' => Some("the line has a no-break space"),
        '\u{200b}' | '\u{feff}' => Some("the line has an invisible zero-width character"),
        '\u{2010}'..='\u{2015}' => Some("the line has a typographic dash, where TOML needs -"),
        _ => None,
    })
}
