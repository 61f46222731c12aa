//! Carries zebra's FPM stream to the kernel mirror, and the fast path's answers back.

use std::net::SocketAddr;

use anyhow::Context;
use dataplane_shim::{Dataplane, FpmNews, Host, HostEvent};
use zapi::VrfBackend;
use zapi::fpm::{Listener, News};

use crate::model::report;

pub struct Fpm {
    address: SocketAddr,
    listener: Listener,
    /// Has come, and the mirror has not had it yet.
    unread: Option<News>,
    /// A second has passed since older routes were last looked at.
    pub recheck: bool,
    /// The mirror has had news since its routes were last saved.
    pub unsaved: bool,
}

impl Fpm {
    /// `None` if the configuration switches it off.
    pub fn start(config: &zapi::Config, client: &zapi::Client, resumes: bool) -> Option<Self> {
        let address = config.fpm?;
        let listen = if resumes {
            Listener::resume
        } else {
            Listener::spawn
        };
        Some(Self {
            address,
            listener: listen(address, config.clone(), client.clone()),
            unread: None,
            recheck: false,
            unsaved: resumes,
        })
    }

    /// Returns when there is something for [`Self::brief`]. Cancel-safe.
    pub async fn wait(&mut self) -> anyhow::Result<()> {
        if self.unread.is_none() {
            let news = self.listener.next().await;
            self.unread = Some(news.context("the FPM listener has ended")?);
        }
        Ok(())
    }

    pub fn brief(&mut self, host: &mut Host) -> Vec<HostEvent> {
        let Some(news) = self.unread.take() else {
            return Vec::new();
        };
        self.unsaved = true;
        host.follow_fpm(match &news {
            News::Connected(zebra) => FpmNews::Connected {
                vrfs_are_namespaces: zebra.vrf_backend == VrfBackend::Netns,
            },
            News::Frames(frames) => FpmNews::Frames(frames),
            News::Disconnected => FpmNews::Disconnected,
            News::Sweep => FpmNews::Sweep,
        })
    }

    pub fn acknowledge(&mut self, host: &mut Host, dataplane: &dyn Dataplane) {
        let recheck = std::mem::take(&mut self.recheck);
        let answers = host.fpm_answers(recheck, |host, key| dataplane.foreign_problem(host, key));
        self.listener.answer(answers);
        if host.fpm_needs_replay() {
            self.listener.request_replay();
        }
    }

    pub fn describe(&self, host: &Host) -> report::Fpm {
        let (status, state) = (self.listener.status(), host.fpm_state());
        report::Fpm {
            listen: self.address.to_string(),
            connected: status.connected,
            routes: state.routes,
            stale: state.stale,
            messages: state.messages,
            malformed: status.malformed + state.malformed,
            refused_connections: status.refused_connections,
            problem: state.problem.or(status.problem),
        }
    }
}
