//! Changes of intent: a reload, a batch from the API, and vtysh's policies.

use anyhow::Context;
use tokio::task::block_in_place;

use super::Handle;
use crate::core::intent::{Edit, Intent, Outcome, Refusal};
use crate::support::timing::Source;

impl Handle {
    /// Returns when the change is stored and the back end has it. It may fail with a [`Refusal`].
    pub async fn edit(&self, edit: Edit) -> anyhow::Result<Outcome> {
        let mut intent = self.intent.clone().lock_owned().await;
        let daemon = self.clone();
        let source = match edit {
            Edit::Reload | Edit::Preview(..) => Source::Config,
            Edit::Batch(_) => Source::Api,
            Edit::Vtysh { .. } => Source::Vtysh,
        };
        // A task of its own, so that what is stored is applied even if the caller has gone.
        let task = tokio::spawn(async move {
            let (config, outcome) = block_in_place(|| {
                let plan = intent.plan(edit)?;
                intent.commit(plan)
            })?;
            daemon.configure(config, source).await?;
            let (revision, problem) = (intent.revision(), intent.problem());
            (daemon.on_core(move |core| core.note_intent(revision, problem))).await?;
            if source == Source::Api && !outcome.differences.is_empty() {
                tracing::info!("the API's objects have changed: {}", outcome.summary);
            }
            Ok(outcome)
        });
        task.await.context("srv6d is stopping")?
    }

    /// What [`Self::edit`] would do.
    pub async fn preview(&self, edit: Edit) -> anyhow::Result<Outcome> {
        Ok(self.read_intent(|intent| intent.plan(edit)).await?.outcome)
    }

    pub async fn read_intent<T>(&self, read: impl FnOnce(&Intent) -> T) -> T {
        let intent = self.intent.lock().await;
        block_in_place(|| read(&intent))
    }

    /// Applies the file again, whole or not at all.
    pub async fn reload(&self) -> anyhow::Result<Outcome> {
        let mut outcome = self.edit(Edit::Reload).await;
        if let Some(refusal) = (outcome.as_mut().err()).and_then(|it| it.downcast_mut::<Refusal>())
        {
            let preface = "reload refused; the running configuration stays as it was\n";
            refusal.message.insert_str(0, preface);
        }
        match &outcome {
            Ok(outcome) => tracing::info!("{}", outcome.summary),
            Err(error) => (error.to_string().lines()).for_each(|line| tracing::error!("{line}")),
        }
        let ok = outcome.is_ok();
        self.on_core(move |core| core.note_reload(ok)).await?;
        outcome
    }
}
