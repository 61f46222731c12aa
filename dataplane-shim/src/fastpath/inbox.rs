//! What other threads have to tell the main one, which takes it when it has time.

use std::task::{Context, Poll};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

/// Messages from any thread.
pub(super) struct Inbox<T> {
    pub sender: UnboundedSender<T>,
    receiver: UnboundedReceiver<T>,
    first: Option<T>,
}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        let (sender, receiver) = unbounded_channel();
        Self {
            sender,
            receiver,
            first: None,
        }
    }
}

impl<T: Send + 'static> Inbox<T> {
    /// Makes a job that sends its result here.
    pub fn errand<F: FnOnce() -> T + Send>(&self, job: F) -> impl FnOnce() + Send + use<F, T> {
        let sender = self.sender.clone();
        move || drop(sender.send(job()))
    }

    /// Ready while it has a message.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.first.is_none() {
            self.first = std::task::ready!(self.receiver.poll_recv(cx));
        }
        Poll::Ready(())
    }

    pub fn is_empty(&self) -> bool {
        self.first.is_none() && self.receiver.is_empty()
    }

    pub fn take(&mut self) -> Option<T> {
        self.first.take().or_else(|| self.receiver.try_recv().ok())
    }
}
