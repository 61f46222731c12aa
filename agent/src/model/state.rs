//! `state-dir`: the lock that keeps a second daemon out, and the functions of allocated SIDs.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, bail};
use dataplane_shim::{ApplianceAddress, Behavior, VrfName};
use serde::{Deserialize, Serialize};

use crate::model::report::mac_text;
use crate::support::lock::FolderLock;
use crate::support::store::{Document, FORMAT, Store};

/// What an allocated SID is for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Purpose {
    pub locator: String,
    behavior: String,
    vrf: Option<VrfName>,
    /// Its other arguments and its flavours, in words that must stay as they are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    details: Vec<String>,
}

impl Purpose {
    pub fn new(locator: &str, behavior: &Behavior) -> Self {
        let mut details = Vec::new();
        if let Some(to) = behavior.adjacency() {
            details.push(format!("nexthop {}", to.nexthop));
            details.extend(
                to.interface
                    .iter()
                    .map(|name| format!("interface {}", name.link())),
            );
        }
        if let Some(binding) = behavior.binding() {
            let segments = binding.lists.iter().flat_map(|(list, _)| list.as_slice());
            details.extend(segments.map(|sid| format!("segment {sid}")));
        }
        match behavior {
            Behavior::EndDx2(circuit) => {
                details.push(format!("interface {}", circuit.interface.link()));
                details.extend((circuit.vlans.as_slice().iter()).map(|id| format!("vlan {id}")));
            }
            Behavior::EndAnNf(it) => {
                details.extend(it.netns.iter().map(|it| format!("netns {it}")))
            }
            Behavior::Proxy(_, appliance) => {
                details.push(format!("inner {}", appliance.inner.name()));
                details.push(format!("interface {}", appliance.out.link()));
                details.push(format!("return-interface {}", appliance.back));
                details.extend(appliance.address.map(|address| match address {
                    ApplianceAddress::Ip(address) => format!("nexthop {address}"),
                    ApplianceAddress::Mac(mac) => format!("nexthop-mac {}", mac_text(mac)),
                }));
            }
            Behavior::EndBpf { program } => details.push(format!("program {}", program.display())),
            _ => {}
        }
        Self {
            locator: locator.to_owned(),
            behavior: behavior.name().to_owned(),
            vrf: behavior.vrf().cloned(),
            details,
        }
    }

    /// A policy's own binding SID, which stays the same whatever the policy's mode and lists.
    pub fn binding_sid(locator: &str, policy: &str) -> Self {
        Self {
            locator: locator.to_owned(),
            behavior: "binding".to_owned(),
            vrf: None,
            details: vec![format!("policy {policy}")],
        }
    }

    pub fn with<'a>(mut self, kind: &str, names: impl IntoIterator<Item = &'a str>) -> Self {
        let details = names.into_iter().map(|name| format!("{kind} {name}"));
        self.details.extend(details);
        self
    }
}

/// A clone costs nothing, so another thread can write one to the disk.
pub type Functions = imbl::OrdMap<Purpose, u64>;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    format: u64,
    sids: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    #[serde(flatten)]
    purpose: Purpose,
    function: u64,
}

impl Document for Functions {
    const NAME: &str = "sids.json";
    const LIMIT: u64 = 256 << 20;
    const ADVICE: &str = "delete the file to have new SIDs allocated";

    fn parse(json: &[u8]) -> Result<Self, String> {
        let contents: Contents = serde_json::from_slice(json).map_err(|why| why.to_string())?;
        let mut functions = Self::new();
        let mut taken = BTreeSet::new();
        for Entry { purpose, function } in contents.sids {
            if function == 0
                || !taken.insert((purpose.locator.clone(), function))
                || functions.insert(purpose, function).is_some()
            {
                return Err(format!(
                    "the entry with function {function} is invalid or repeated"
                ));
            }
        }
        Ok(functions)
    }
}

pub struct StateDir {
    _lock: FolderLock,
    sids: Store<Functions>,
}

impl StateDir {
    /// Also mends each file from its copy, which only the holder of the lock may do.
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        let name = path.display();
        let lock = fs::create_dir_all(path)
            .and_then(|()| FolderLock::take(path))
            .with_context(|| format!("cannot open state-dir {name}"))?;
        let Some(_lock) = lock else {
            bail!("another srv6d is running: state-dir {name} is in use")
        };
        let sids = Store::new(path);
        Ok(Self { _lock, sids })
    }

    pub fn load(&self) -> anyhow::Result<Functions> {
        self.sids.load()
    }

    /// When this returns `Ok`, the functions survive a loss of power. Else the old ones do.
    pub fn save(&self, functions: &Functions) -> Result<(), String> {
        let entries = functions.clone().into_iter();
        self.sids.save(&Contents {
            format: FORMAT,
            sids: Vec::from_iter(entries.map(|(purpose, function)| Entry { purpose, function })),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::store;

    const FORMAT_1: &str = include_str!("../../tests/fixtures/sids-format-1.json");

    fn format_1_functions() -> Functions {
        let vrf = "red".parse().unwrap();
        Functions::from_iter([
            (Purpose::new("main", &Behavior::End), 0xff02_u64),
            (Purpose::new("main", &Behavior::EndDt4 { vrf }), 0xff01),
        ])
    }

    #[test]
    fn format_1_is_read_and_written() {
        assert_eq!(store::decode(FORMAT_1.as_bytes()), Ok(format_1_functions()));
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::lock(folder.path()).unwrap();
        assert_eq!(state.load().unwrap(), Functions::new());
        state.save(&format_1_functions()).unwrap();
        let written = fs::read(state.sids.file()).unwrap();
        assert_eq!(written, store::checksum::add(FORMAT_1.as_bytes()));
    }

    #[test]
    fn two_sids_with_one_function_are_damage() {
        let why = Functions::parse(FORMAT_1.replace("65282", "65281").as_bytes()).unwrap_err();
        assert!(
            why.contains("function 65281 is invalid or repeated"),
            "{why}"
        );
    }

    #[test]
    fn a_failed_write_leaves_the_old_file() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::lock(folder.path()).unwrap();
        state.save(&format_1_functions()).unwrap();
        fs::create_dir(folder.path().join("sids.json.new")).unwrap();
        assert!(state.save(&Functions::new()).is_err());
        assert_eq!(state.load().unwrap(), format_1_functions());
    }
}
