//! The addresses of `lo`. To read them takes a dump of every link and address, and the kernel's
//! RTNL lock, so after the start another thread does it.

use std::net::Ipv6Addr;

use tokio::task::JoinHandle;

pub fn read() -> Option<Vec<Ipv6Addr>> {
    let all = nix::ifaddrs::getifaddrs();
    let all = all.inspect_err(|error| tracing::warn!(%error, "cannot read the addresses of lo"));
    let on_loopback = all.ok()?.filter(|entry| entry.interface_name == "lo");
    let ipv6 = on_loopback.filter_map(|entry| Some(entry.address?.as_sockaddr_in6()?.ip()));
    Some(ipv6.collect())
}

#[derive(Default)]
pub struct Loopback {
    reading: Option<JoinHandle<Option<Vec<Ipv6Addr>>>>,
    /// An address has come or gone since the last reading began.
    pub is_stale: bool,
}

impl Loopback {
    /// Waits until they have been read again. Cancel-safe.
    pub async fn next(&mut self) -> Option<Vec<Ipv6Addr>> {
        let reading = match &mut self.reading {
            Some(reading) => reading,
            none if std::mem::take(&mut self.is_stale) => {
                none.insert(tokio::task::spawn_blocking(read))
            }
            _ => return std::future::pending().await,
        };
        let addresses = reading.await;
        self.reading = None;
        addresses.ok()?
    }
}
