//! Writes the functions of allocated SIDs to `state-dir`, so that no failover waits for the disk.

use std::sync::Arc;
use std::task::Poll;

use tokio::task::JoinHandle;

use crate::model::state::{Functions, StateDir};

pub struct SidStore {
    state: Arc<StateDir>,
    writing: Option<JoinHandle<Result<(), String>>>,
    /// At the start there is nothing else to do, and the first packets are to find every SID.
    pub blocks: bool,
}

impl SidStore {
    pub fn new(state: StateDir) -> Self {
        Self {
            state: Arc::new(state),
            writing: None,
            blocks: true,
        }
    }

    pub fn save(&mut self, functions: &Functions) -> Poll<Result<(), String>> {
        if self.blocks {
            return Poll::Ready(self.state.save(functions));
        }
        let (state, functions) = (self.state.clone(), functions.clone());
        self.writing = Some(tokio::task::spawn_blocking(move || state.save(&functions)));
        Poll::Pending
    }

    pub fn is_idle(&self) -> bool {
        self.writing.is_none()
    }

    /// Waits for the write that is pending, or for ever. Cancel-safe.
    pub async fn outcome(&mut self) -> Result<(), String> {
        let Some(writing) = &mut self.writing else {
            return std::future::pending().await;
        };
        let outcome = writing.await;
        self.writing = None;
        outcome.map_err(|error| error.to_string())?
    }
}
