//! The configuration that all sessions share, and the way from an edit to the daemon and the disk.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::task::block_in_place;

use super::refusal::Refusal;
use super::typed::{Edit, Key, Typed};
use super::{policies, store};
use crate::daemon::Handle;
use crate::model::config::{Policy, PolicyKey, PolicyTable};
use crate::model::report;
use crate::support::store::Journal;

/// Enough to type the most that fits, and all of it again.
const MOST_EDITS: usize = 1 << 19;

/// Edits that have been accepted, and have not taken effect yet.
pub struct Draft {
    typed: Typed,
    edits: Vec<Edit>,
    /// What had been typed when the draft was begun, and every source's policies then.
    begun: (Typed, PolicyTable),
}

impl Draft {
    pub fn new(typed: Typed, running: PolicyTable) -> Self {
        Self {
            begun: (typed.clone(), running),
            edits: Vec::new(),
            typed,
        }
    }

    /// Returns what to print, which is mostly nothing.
    pub fn add(&mut self, edit: Edit) -> Result<String, Refusal> {
        if self.edits.len() >= MOST_EDITS {
            return Err(Refusal::TooManyEdits(MOST_EDITS));
        }
        self.check_others(&edit)?;
        let note = self.typed.side_effect(&edit);
        self.typed.apply(edit.clone())?;
        self.edits.push(edit);
        Ok(note.unwrap_or_default())
    }

    /// The daemon would refuse a clash too, but not before the policy is complete.
    fn check_others(&self, edit: &Edit) -> Result<(), Refusal> {
        let (typed, running) = &self.begun;
        let is_typed = |policy: &Policy| {
            policy.key.is_some_and(|(color, endpoint)| {
                let key = Key { endpoint, color };
                (typed.policies.get(&key)).is_some_and(|it| it.full_name(key) == policy.name)
            })
        };
        let found = match edit {
            Edit::AddPolicy(key) => running.get(&PolicyKey::Colored(key.color, key.endpoint)),
            Edit::Name(_, Some(name)) => running.named(name),
            _ => None,
        };
        match found.filter(|it| !is_typed(it)) {
            Some(other) => Err(Refusal::OtherSource(other.name.clone())),
            None => Ok(()),
        }
    }
}

/// What has been typed, and its place on the disk.
pub struct Saved {
    pub typed: Typed,
    pub journal: Journal<Typed>,
}

impl Saved {
    pub fn fold(&mut self) {
        self.journal.fold(|| store::contents(&self.typed));
    }

    fn save(&mut self, new: Typed) -> Result<(), String> {
        let change = store::change(&self.typed, &new);
        block_in_place(|| self.journal.save(&change, || store::contents(&new)))?;
        self.typed = new;
        Ok(())
    }
}

pub struct Running {
    /// Held from the start of a change to its end, so that changes take turns.
    saved: Arc<Mutex<Saved>>,
    daemon: Handle,
}

impl Running {
    pub fn new(saved: Arc<Mutex<Saved>>, daemon: Handle) -> Self {
        Self { saved, daemon }
    }

    pub async fn file(&self) -> PathBuf {
        self.saved.lock().await.journal.file().to_owned()
    }

    pub async fn typed(&self) -> Typed {
        self.saved.lock().await.typed.clone()
    }

    /// What has been typed, and the state of every policy, at one moment.
    pub async fn state(&self) -> anyhow::Result<(Typed, Vec<report::Policy>)> {
        let saved = self.saved.lock().await;
        let summary = self.daemon.summary().await?;
        Ok((saved.typed.clone(), summary.policies.clone()))
    }

    pub async fn draft(&self) -> Draft {
        let saved = self.saved.lock().await;
        let running = self.daemon.read_intent(|it| it.config().policies.clone());
        Draft::new(saved.typed.clone(), running.await)
    }

    /// Makes the draft's edits, on top of what other sessions have done since it was begun. They
    /// are on disk and in effect when this returns `Ok`, and else none of them is.
    pub async fn commit(&self, draft: Draft) -> Result<(), Refusal> {
        let mut saved = self.saved.lock().await;
        let (old, mut new) = (saved.typed.clone(), saved.typed.clone());
        (draft.edits.into_iter()).try_for_each(|edit| new.apply(edit))?;
        if new == old {
            return Ok(());
        }
        let edit = policies::edit(&old, &new);
        // The disk first, so that a change that cannot be kept never moves any traffic.
        saved.save(new).map_err(Refusal::Unchanged)?;
        if let Some(edit) = edit
            && let Err(why) = self.daemon.edit(edit).await
        {
            if let Err(why) = saved.save(old.clone()) {
                tracing::error!("{why}; it still holds a change from vtysh that was refused");
                saved.typed = old;
            }
            return Err(Refusal::Unchanged(format!("{why:#}")));
        }
        Ok(())
    }
}
