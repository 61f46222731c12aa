//! What the commands ask of the data plane and the kernel's tables.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Error, bail};
use dataplane_shim::{InterfaceName, Trace, TraceFilter, TracedPacket};

use super::Handle;
use crate::daemon::lookup::{Lookup, Question};

const POLL: Duration = Duration::from_millis(50);
/// Linux gives a neighbour up after three solicitations, a second apart.
const POLLS: usize = 60;

impl Handle {
    pub async fn lookup(&self, question: Question) -> anyhow::Result<Lookup> {
        self.on_core(|core| question.answer(core.dataplane(), core.host()))
            .await?
    }

    pub async fn trace(
        &self,
        filter: TraceFilter,
        count: usize,
    ) -> anyhow::Result<Result<Trace, String>> {
        self.on_core(move |core| core.trace(filter, count)).await
    }

    pub async fn trace_frame(
        &self,
        interface: InterfaceName,
        frame: Vec<u8>,
    ) -> anyhow::Result<Result<TracedPacket, String>> {
        self.on_core(move |core| core.dataplane().trace_frame(&interface, frame))
            .await
    }

    /// The MAC address of a neighbour, which the kernel resolves first if it has to.
    pub async fn neighbor_mac(
        &self,
        port: InterfaceName,
        vlan: u16,
        address: IpAddr,
    ) -> anyhow::Result<[u8; 6]> {
        let solicited = self.on_core(move |core| {
            let host = core.host();
            let interface = match vlan {
                0 => port,
                _ => host.vlan_device(&port, vlan).map_err(|why| {
                    format!("{why}, so no neighbor can be resolved there; give --mac")
                })?,
            };
            host.resolve_neighbor(&interface, address)?;
            Ok::<_, String>(interface)
        });
        let interface = solicited.await?.map_err(Error::msg)?;
        for _ in 0..POLLS {
            let interface = interface.clone();
            let found = self.on_core(move |core| core.host().neighbor_mac(&interface, address));
            if let Ok(mac) = found.await? {
                return Ok(mac);
            }
            tokio::time::sleep(POLL).await;
        }
        bail!("{address} does not answer on {interface}")
    }
}
