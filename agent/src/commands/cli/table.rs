//! Text in aligned columns.

use std::io::{self, Write};

pub use crate::model::report::text::{joined, or_dash};
use crate::support::logging::escape;

/// Writes `rows` with each column as wide as its widest cell. No cell can leave its place.
pub fn write<const N: usize>(
    out: &mut dyn Write,
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows = Vec::from_iter(rows.into_iter().map(|row| row.map(|cell| escape(&cell))));
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cells = rows.iter().map(|row| row[column].chars().count());
        cells.max().unwrap_or(0)
    });
    for row in &rows {
        let cells = row.iter().zip(widths);
        let line: String = cells
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

pub fn write_with_header<const N: usize>(
    out: &mut dyn Write,
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    write(out, std::iter::once(header.map(str::to_owned)).chain(rows))
}

pub fn duration(seconds: u64) -> String {
    let (minutes, hours) = (seconds / 60, seconds / 3600);
    let clock = format!("{:02}:{:02}:{:02}", hours % 24, minutes % 60, seconds % 60);
    match hours / 24 {
        0 => clock,
        days => format!("{days}d {clock}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_lines_have_no_trailing_space() {
        let mut out = Vec::new();
        let rows = [["grün", "1"], ["default", ""]].map(|row| row.map(str::to_owned));
        write_with_header(&mut out, ["VRF", "ROUTES"], rows).unwrap();
        let expected = "VRF      ROUTES\ngrün     1\ndefault\n";
        assert_eq!(String::from_utf8(out).unwrap(), expected);
    }

    #[test]
    fn a_cell_of_any_length_stays_in_its_row() {
        let mut out = Vec::new();
        let row = ["a\n\x1b[2J\u{202e}".to_owned(), "x".repeat(70_000)];
        write(&mut out, [row]).unwrap();
        let text = String::from_utf8(out).unwrap();
        assert!(text.starts_with(r"a\n\u{1b}[2J\u{202e}  xx") && text.ends_with("(cut)\n"));
    }

    #[test]
    fn a_duration_shows_days_only_when_it_has_them() {
        assert_eq!(duration(3661), "01:01:01");
        assert_eq!(duration(2 * 86400 + 59), "2d 00:00:59");
    }
}
