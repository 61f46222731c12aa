//! docs/configuration.md names every key that the reader knows.

use std::collections::BTreeSet;
use std::fs;

use crate::model::config::Config;

const REFERENCE: &str = include_str!("../../../../../docs/configuration.md");

/// Every string of the reader's source that could be a key.
fn candidates() -> BTreeSet<String> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/model/config");
    let files = fs::read_dir(folder).unwrap();
    let source = String::from_iter(files.filter_map(|it| fs::read_to_string(it.ok()?.path()).ok()));
    let is_key = |word: &&str| {
        word.starts_with(|c: char| c.is_ascii_lowercase())
            && (word.chars()).all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-')
    };
    source.split('"').filter(is_key).map(String::from).collect()
}

/// Offers the reader every candidate in the table that `headings` open, and in each table that it
/// then asks for. Returns the dotted names of those that it does not call unknown.
fn known_keys(headings: &str, path: &str, candidates: &BTreeSet<String>) -> Vec<String> {
    let lines = String::from_iter(candidates.iter().map(|key| format!("{key} = 0.5\n")));
    let mistakes = Config::parse(format!("{headings}{lines}").as_bytes()).unwrap_err();
    let says = |text: &str| mistakes.iter().any(|it| it.message.contains(text));
    let mut known = Vec::new();
    for key in candidates {
        if says(&format!("unknown key `{key}` ")) {
            continue;
        }
        let name = format!("{path}{key}");
        let tables = [format!("[[{name}]]"), format!("[{name}]")];
        match tables.iter().find(|heading| {
            says(&format!("must be written {heading}")) || says(&format!("table: write {heading}"))
        }) {
            Some(heading) => known.extend(known_keys(
                &format!("{headings}{heading}\n"),
                &format!("{name}."),
                candidates,
            )),
            None => known.push(name),
        }
    }
    known
}

/// Whether the section about the key's top-level table has it as code, outside the examples.
fn is_documented(name: &str) -> bool {
    let prose = String::from_iter(REFERENCE.split("```").step_by(2));
    let heading = match name.split_once('.') {
        Some((table, _)) => format!("[{table}]"),
        None => "Top level".to_owned(),
    };
    let is_about_it = |section: &&str| section.lines().next().unwrap().contains(&heading);
    let sections = prose.split("\n## ").filter(is_about_it);
    let code = sections.flat_map(|section| section.split('`').skip(1).step_by(2));
    let mut words = code.flat_map(|it| it.split(|c: char| !c.is_alphanumeric() && c != '-'));
    words.any(|word| Some(word) == name.rsplit('.').next())
}

#[test]
fn every_key_that_the_reader_knows_is_in_its_section_of_the_reference() {
    let mut keys = known_keys("", "", &candidates());
    for expected in [
        "dataplane",
        "sid.csid-bits",
        "policy.candidate.lists.weight",
    ] {
        assert!(keys.contains(&expected.to_owned()), "{expected}: {keys:?}");
    }
    keys.retain(|name| !is_documented(name));
    assert!(keys.is_empty(), "docs/configuration.md lacks {keys:?}");
}
