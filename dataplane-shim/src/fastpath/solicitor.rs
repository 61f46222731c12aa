//! Asks the kernel to resolve or confirm a link's neighbours. Its answer comes through the mirror.
//!
//! A request waits for the kernel's RTNL lock, which a driver's reset or the deletion of any link
//! can hold for seconds. So a worker only queues it, for a thread of its own.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::netlink::Connection;
use crate::netlink::neighbor::solicit;

/// For each link and worker. The engine asks again each second, so a request that finds no room is
/// only late.
const QUEUE: usize = 1024;

/// The thread ends when this and every [`Solicitor`] have been dropped.
#[derive(Debug)]
pub(super) struct Solicitors(Sender<Arc<Link>>);

#[derive(Debug)]
struct Link {
    connection: Arc<Mutex<Connection>>,
    ifindex: u32,
    /// The link is in the thread's line once whenever this is not empty.
    requests: Mutex<VecDeque<IpAddr>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes one request of each link in turn, so that a scan of one subnet delays no other.
fn serve(arrivals: &Receiver<Arc<Link>>, mut each: impl FnMut(&Link, IpAddr)) {
    let mut line = VecDeque::new();
    while let Some(link) = line.pop_front().or_else(|| arrivals.recv().ok()) {
        let mut requests = lock(&link.requests);
        let (neighbor, has_more) = (requests.pop_front(), !requests.is_empty());
        drop(requests);
        if let Some(neighbor) = neighbor {
            each(&link, neighbor);
        }
        line.extend(arrivals.try_iter().chain(has_more.then_some(link)));
    }
}

impl Solicitors {
    pub fn start() -> io::Result<Self> {
        let (line, arrivals) = mpsc::channel();
        let builder = std::thread::Builder::new().name("srv6d-neighbors".to_owned());
        builder.spawn(move || {
            serve(&arrivals, |link, neighbor| {
                // A failure shows as packets dropped for an unresolved neighbour.
                if let Err(refusal) = solicit(&mut lock(&link.connection), link.ifindex, neighbor) {
                    tracing::debug!("cannot have {neighbor} resolved: {refusal}");
                }
            });
        })?;
        Ok(Self(line))
    }

    /// `connection` is in the link's namespace.
    pub fn open(&self, connection: Arc<Mutex<Connection>>, ifindex: u32) -> Solicitor {
        let link = Link {
            connection,
            ifindex,
            requests: Mutex::default(),
        };
        Solicitor {
            line: self.0.clone(),
            link: Arc::new(link),
        }
    }
}

#[derive(Debug)]
pub(super) struct Solicitor {
    line: Sender<Arc<Link>>,
    link: Arc<Link>,
}

impl Solicitor {
    /// Never waits for the kernel.
    pub fn solicit(&self, neighbor: IpAddr) {
        let mut requests = lock(&self.link.requests);
        if requests.is_empty() {
            let _ = self.line.send(self.link.clone());
        }
        if requests.len() < QUEUE {
            requests.push_back(neighbor);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_scan_of_one_link_neither_crowds_out_nor_delays_anothers_request() {
        let (line, arrivals) = mpsc::channel();
        let solicitors = Solicitors(line);
        for (ifindex, requests) in [(1, 10_000), (2, 1)] {
            let link = solicitors.open(
                Arc::new(Connection::open(libc::NETLINK_ROUTE).unwrap().into()),
                ifindex,
            );
            (0..requests).for_each(|n| link.solicit(Ipv4Addr::from_bits(n).into()));
        }
        drop(solicitors);
        let mut served = Vec::new();
        serve(&arrivals, |link, _| served.push(link.ifindex));
        assert_eq!((&served[..3], served.len()), (&[1, 2, 1][..], QUEUE + 1));
    }
}
