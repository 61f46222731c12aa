//! Imports in the agent go one way, so that it has no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const LAYERS: [&str; 7] = [
    "support", "model", "core", "sources", "daemon", "servers", "commands",
];

/// The files of the program itself, without its tests and fuzz harnesses.
fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        _ if path
            .file_stem()
            .is_some_and(|it| it == "tests" || it == "fuzz") =>
        {
            Vec::new()
        }
        Ok(entries) => (entries.flatten().flat_map(|it| sources(&it.path()))).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// A layer, and one of its modules. The daemon is one module.
type Module = (usize, String);

fn module(layer: &str, name: &str) -> Option<Module> {
    let name = if layer == "daemon" { "" } else { name };
    Some((LAYERS.iter().position(|it| *it == layer)?, name.to_owned()))
}

fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut all = BTreeMap::<_, BTreeSet<_>>::new();
    for layer in LAYERS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("src")
            .join(layer);
        for file in sources(&folder) {
            let within = file.strip_prefix(&folder).into_iter().flatten();
            let name = within
                .filter_map(|it| Path::new(it).file_stem()?.to_str())
                .next();
            let Some(from) = module(layer, name.unwrap_or_default()) else {
                continue;
            };
            let text = fs::read_to_string(&file).unwrap_or_default();
            let code = text.split("\nmod tests {").next().unwrap_or_default();
            for (layer, rest) in code
                .split("crate::")
                .skip(1)
                .filter_map(|it| it.split_once("::"))
            {
                let names = match rest.strip_prefix('{') {
                    Some(list) => list.split('}').next(),
                    None => rest.split(|c| !is_word(c)).next(),
                };
                let names = names.unwrap_or_default().split(',');
                let found = names.filter_map(|name| module(layer, name.trim()));
                (all.entry(from.clone()).or_default()).extend(found.filter(|to| *to != from));
            }
        }
    }
    all
}

#[test]
fn no_module_imports_from_a_later_layer() {
    let all = imports();
    assert!(all.len() > 2 * LAYERS.len());
    for (from, imported) in all {
        let later = Vec::from_iter(imported.iter().filter(|to| to.0 > from.0));
        assert!(later.is_empty(), "{from:?} imports {later:?}");
    }
}

#[test]
fn no_modules_import_each_other() {
    let mut left = imports();
    loop {
        let names = BTreeSet::from_iter(left.keys().cloned());
        left.retain(|_, imported| !imported.is_disjoint(&names));
        if left.len() == names.len() {
            break;
        }
    }
    assert!(left.is_empty(), "these lead into a cycle: {left:?}");
}
