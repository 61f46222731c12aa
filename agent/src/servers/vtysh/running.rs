//! The configuration that all sessions share, and the way from an edit to the daemon and the disk.

use std::path::Path;

use tokio::sync::Mutex;

use super::store;
use super::typed::{Edit, Key, Typed};
use crate::core::intent::{Kind, Object};
use crate::daemon::Handle;
use crate::model::report;
use crate::support::store::Store;

/// Enough to type the most that fits, and all of it again.
const MOST_EDITS: usize = 1 << 19;

pub fn objects(typed: &Typed) -> Result<Vec<Object>, String> {
    let policies = typed.complete_policies().into_iter();
    policies.map(|it| Object::new(Kind::Policy, it)).collect()
}

/// Edits that have been accepted, and have not taken effect yet.
pub struct Draft {
    typed: Typed,
    edits: Vec<Edit>,
    /// The policies of srv6d's file and API, by name.
    others: Vec<(String, Option<Key>)>,
}

impl Draft {
    pub fn new(typed: Typed, running: &[report::Policy]) -> Self {
        let is_typed = |(name, key): &(String, Option<Key>)| {
            let found = key.and_then(|key| typed.policies.get_key_value(&key));
            found.is_some_and(|(key, policy)| policy.full_name(*key) == *name)
        };
        let all = running.iter().map(|it| (it.name.clone(), Key::of(it)));
        Self {
            others: all.filter(|policy| !is_typed(policy)).collect(),
            edits: Vec::new(),
            typed,
        }
    }

    /// Returns what to print, which is mostly nothing.
    pub fn add(&mut self, edit: Edit) -> Result<String, String> {
        if self.edits.len() >= MOST_EDITS {
            return Err(format!("A file can make at most {MOST_EDITS} changes"));
        }
        self.check_others(&edit)?;
        let note = self.typed.side_effect(&edit);
        self.typed.apply(edit.clone())?;
        self.edits.push(edit);
        Ok(note.unwrap_or_default())
    }

    /// The daemon would refuse a clash too, but not before the policy is complete.
    fn check_others(&self, edit: &Edit) -> Result<(), String> {
        let clashes = |(other, other_key): &&(String, Option<Key>)| match edit {
            Edit::AddPolicy(key) => *other_key == Some(*key),
            Edit::Name(_, Some(name)) => name == other,
            _ => false,
        };
        match self.others.iter().find(clashes) {
            Some((other, _)) => Err(format!(
                "That is the policy {other} of srv6d's own file or API; change it there"
            )),
            None => Ok(()),
        }
    }
}

pub struct Running {
    /// Held from the start of a change to its end, so that changes take turns.
    typed: Mutex<Typed>,
    store: Store<Typed>,
    daemon: Handle,
}

impl Running {
    pub fn new(typed: Typed, store: Store<Typed>, daemon: Handle) -> Self {
        let typed = Mutex::new(typed);
        Self {
            typed,
            store,
            daemon,
        }
    }

    pub fn file(&self) -> &Path {
        self.store.file()
    }

    pub async fn typed(&self) -> Typed {
        self.typed.lock().await.clone()
    }

    /// What has been typed, and the state of every policy, at one moment.
    pub async fn state(&self) -> Result<(Typed, Vec<report::Policy>), String> {
        let typed = self.typed.lock().await;
        let summary = self.daemon.summary().await.map_err(|it| it.to_string())?;
        Ok((typed.clone(), summary.policies.clone()))
    }

    pub async fn draft(&self) -> Result<Draft, String> {
        let (typed, policies) = self.state().await?;
        Ok(Draft::new(typed, &policies))
    }

    /// Makes the draft's edits, on top of what other sessions have done since it was begun. They
    /// are on disk and in effect when this returns `Ok`, and else none of them is.
    pub async fn commit(&self, draft: Draft) -> Result<(), String> {
        let mut current = self.typed.lock().await;
        let mut new = current.clone();
        (draft.edits.into_iter()).try_for_each(|edit| new.apply(edit))?;
        if new == *current {
            return Ok(());
        }
        let unchanged = |why| format!("Nothing has changed: {why}");
        let objects = objects(&new).map_err(unchanged)?;
        // The disk first, so that a change that cannot be kept never moves any traffic.
        self.save(&new).map_err(unchanged)?;
        if new.complete_policies() != current.complete_policies()
            && let Err(why) = self.daemon.set_vtysh(objects).await
        {
            if let Err(why) = self.save(&current) {
                tracing::error!("{why}; it still holds a change from vtysh that was refused");
            }
            return Err(unchanged(format!("{why:#}")));
        }
        *current = new;
        Ok(())
    }

    fn save(&self, typed: &Typed) -> Result<(), String> {
        tokio::task::block_in_place(|| self.store.save(&store::contents(typed)))
    }
}
