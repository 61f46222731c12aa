//! Commands for a root shell, in which names from the system stay words.

use std::fmt::Display;
use std::path::{Path, PathBuf};

pub const RESTART: &str = "systemctl restart srv6d";

pub fn quote(word: impl Display) -> String {
    let word = word.to_string();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-./:=@,+".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word;
    }
    let spell = |c: char| match c {
        '\'' => r"'\''".to_owned(),
        // The command is shown on a terminal, and copied from there.
        _ if c != '\n' && crate::support::logging::is_obeyed(c) => {
            let octal = c
                .to_string()
                .into_bytes()
                .into_iter()
                .map(|byte| format!(r"\{byte:o}"));
            format!(r#"'"$(printf '{}')"'"#, String::from_iter(octal))
        }
        _ => c.to_string(),
    };
    format!("'{}'", String::from_iter(word.chars().map(spell)))
}

/// Types `lines` after `configure`, into the FRR of `run_dir`.
pub fn vtysh(run_dir: &Path, lines: &[&str]) -> String {
    let mut command = String::from("vtysh");
    if let Some(inside) = ["/var/run/frr", "/run/frr"]
        .iter()
        .find_map(|usual| run_dir.strip_prefix(usual).ok())
    {
        if !inside.as_os_str().is_empty() {
            command += &format!(" -N {}", quote(inside.display()));
        }
    } else {
        command += &format!(" --vty_socket {}", quote(run_dir.display()));
    }
    for line in ["configure"].iter().chain(lines) {
        command += &format!(" -c {}", quote(line));
    }
    command
}

pub struct ConfigFile {
    pub path: PathBuf,
    /// Empty unless the file is UTF-8.
    pub text: String,
}

impl ConfigFile {
    /// Sets a key that needs a restart, or with `None` removes it. `table` is empty for the top
    /// level. There is no command for a file that is written in an unusual way.
    pub fn set(&self, table: &str, key: &str, value: Option<&str>) -> Option<String> {
        self.edit(
            table,
            key,
            value.map(|it| serde_json::json!(it).to_string()),
        )
    }

    pub fn set_list(&self, table: &str, key: &str, values: &[String]) -> Option<String> {
        self.edit(table, key, Some(serde_json::json!(values).to_string()))
    }

    /// `value` is JSON, which for strings and lists of them is TOML too.
    fn edit(&self, table: &str, key: &str, value: Option<String>) -> Option<String> {
        if value.as_ref().is_some_and(|it| it.contains('\\')) {
            return None;
        }
        let header = format!("[{table}]");
        let mut lines = self.text.lines();
        let has_header = table.is_empty() || lines.any(|line| line.starts_with(&header));
        let sets_key = |line: &str| {
            let is_whole = || line.parse::<toml::Table>().is_ok();
            line.split_once('=').is_some_and(|it| it.0.trim() == key) && is_whole()
        };
        let has_line = (lines.take_while(|line| !line.starts_with('['))).any(sets_key);

        let document: toml::Table = self.text.parse().ok().filter(|_| !self.text.is_empty())?;
        let found = match table {
            "" => Some(&document),
            _ => document.get(table).and_then(toml::Value::as_table),
        };
        if found.is_some() != has_header || found.is_some_and(|it| it.contains_key(key)) != has_line
        {
            return None;
        }

        let start = match table {
            "" => "0".to_owned(),
            _ => format!(r"/^\[{table}\]/"),
        };
        let old = format!(r"{start},/^\[/{{/^\s*{key}\s*=/");
        let script = match value.map(|value| format!("{key} = {value}")) {
            None => format!("{old}d}}"),
            Some(new) if has_line => format!("{old}s|.*|{}|}}", escape(&new)),
            Some(new) if table.is_empty() => format!("1i {new}"),
            Some(new) if has_header => format!("{start}a {new}"),
            Some(new) => format!(r"$a {header}\n{new}"),
        };
        let (script, path) = (quote(script), quote(self.path.display()));
        Some(format!(
            "sed -i --follow-symlinks {script} {path} && {RESTART}"
        ))
    }
}

fn escape(replacement: &str) -> String {
    replacement.replace('&', r"\&").replace('|', r"\|")
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// The file after a real shell has run the command.
    fn edited(text: &str, table: &str, key: &str, value: Option<&str>) -> Option<String> {
        let folder = tempfile::tempdir().unwrap();
        let (path, text) = (folder.path().join("it's $here"), text.to_owned());
        std::fs::write(&path, &text).unwrap();
        let file = ConfigFile { path, text };
        let command = file.set(table, key, value)?.replace(RESTART, "true");
        let status = Command::new("sh").args(["-c", &command]).status();
        assert!(status.unwrap().success(), "{command}");
        Some(std::fs::read_to_string(&file.path).unwrap())
    }

    #[test]
    fn a_key_is_changed_added_or_removed_in_its_own_table_only() {
        let text = "a = 1\n[frr] # here\n  a=2\n[x]\na = 3\nb = 4";
        let set = |table, key, value| edited(text, table, key, value).unwrap();
        assert_eq!(set("", "a", Some("v")), text.replace("= 1", "= \"v\""));
        let odd = text.replace("  a=2", "a = \"/r&|'\"");
        assert_eq!(set("frr", "a", Some("/r&|'")), odd);
        assert_eq!(set("frr", "a", None), text.replace("  a=2\n", ""));
        assert_eq!(set("", "b", Some("v")), format!("b = \"v\"\n{text}"));
        let added = text.replace("here\n", "here\nb = \"v\"\n");
        assert_eq!(set("frr", "b", Some("v")), added);
        assert_eq!(
            set("y", "b", Some("v")),
            format!("{text}\n[y]\nb = \"v\"\n")
        );
    }

    #[test]
    fn a_file_that_sed_would_spoil_gets_no_command() {
        for text in [
            "frr = { a = 1 }",
            "frr.b = 1",
            "[frr]\n\"a\" = 1",
            "[frr]\na = [\n1]",
            "",
        ] {
            assert_eq!(edited(text, "frr", "a", Some("v")), None, "{text}");
        }
    }

    #[test]
    fn a_shell_takes_any_name_as_one_word_and_a_terminal_as_text() {
        for name in ["a;b", "$(c)`d`", "'\"\\", "*", "e\x1b[2J1", "\u{202e}f"] {
            let command = format!("printf %s. {}", quote(name));
            let output = Command::new("sh").args(["-c", &command]).output().unwrap();
            assert_eq!(output.stdout, format!("{name}.").as_bytes());
            assert!(!command.contains(crate::support::logging::is_obeyed));
        }
    }

    #[test]
    fn vtysh_is_pointed_at_the_run_directory() {
        let command = |run_dir: &str| vtysh(Path::new(run_dir), &["router ospf6"]);
        let lines = "-c configure -c 'router ospf6'";
        assert_eq!(command("/var/run/frr/"), format!("vtysh {lines}"));
        assert_eq!(command("/run/frr/r1"), format!("vtysh -N r1 {lines}"));
        assert_eq!(command("/a"), format!("vtysh --vty_socket /a {lines}"));
    }
}
