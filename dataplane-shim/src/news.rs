//! Which SIDs and lines a back end has news of, so that no one need ask about all.

use std::collections::BTreeSet;

use ipnet::Ipv6Net;

use crate::Circuit;
use crate::wanted::Wanted;

/// The result of [`Dataplane::take_news`](crate::Dataplane::take_news).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum News {
    /// Anything may have changed.
    #[default]
    All,
    /// These were set, or their problem or their port's MTU may have changed.
    #[non_exhaustive]
    Only {
        sids: BTreeSet<Ipv6Net>,
        circuits: BTreeSet<Circuit>,
    },
}

/// It gathers nothing until it is first asked, since a program may never ask.
#[derive(Debug, Default)]
pub(crate) struct Newsletter {
    news: News,
    has_all_lines: bool,
}

impl Newsletter {
    pub fn note_sid(&mut self, prefix: Ipv6Net) {
        if let News::Only { sids, .. } = &mut self.news {
            sids.insert(prefix);
        }
    }

    pub fn note_line(&mut self, circuit: &Circuit) {
        if let News::Only { circuits, .. } = &mut self.news {
            circuits.insert(circuit.clone());
        }
    }

    pub fn note_all_lines(&mut self) {
        self.has_all_lines = true;
    }

    pub fn note_all(&mut self) {
        self.news = News::All;
    }

    pub fn take(&mut self, wanted: &Wanted) -> News {
        if std::mem::take(&mut self.has_all_lines) {
            wanted.lines.keys().for_each(|it| self.note_line(it));
        }
        let (sids, circuits) = Default::default();
        std::mem::replace(&mut self.news, News::Only { sids, circuits })
    }
}
