//! End.TF: the SID names the port, the VLAN and the next hop's MAC address, so nothing is looked up.

use std::net::Ipv6Addr;
use std::sync::Arc;

use dataplane_model::{TableFreeLayout, WayOut};

use super::{Endpoint, Then, Visit};
use crate::meta::Fault;
use crate::tables::PortTable;
use crate::{DropReason, Mac, PortId, Tables};

#[derive(Clone, Debug)]
pub struct TableFreePorts {
    layout: TableFreeLayout,
    /// By number.
    ports: Arc<[(u16, PortId)]>,
}

impl TableFreePorts {
    pub fn new(layout: TableFreeLayout, ports: impl IntoIterator<Item = (u16, PortId)>) -> Self {
        let mut ports: Vec<_> = ports.into_iter().collect();
        ports.sort_unstable();
        Self {
            layout,
            ports: ports.into(),
        }
    }

    /// The way out that `sid` names.
    #[inline]
    pub(super) fn resolve<'a>(
        &self,
        tables: &'a Tables,
        sid: u128,
    ) -> Result<Direct<'a>, DropReason> {
        let WayOut { vlan, port, mac } = self.layout.decode(Ipv6Addr::from_bits(sid));
        let at = self
            .ports
            .binary_search_by_key(&port, |(number, _)| *number);
        let (_, id) = self.ports[at.map_err(|_| DropReason::UnmappedPort)?];
        if vlan > WayOut::MAX_VLAN {
            return Err(DropReason::BadVlan);
        }
        let port = tables.named_port(id)?;
        Ok(Direct {
            id,
            port,
            vlan,
            mac,
        })
    }
}

/// A frame's whole link header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Direct<'a> {
    pub id: PortId,
    pub port: &'a PortTable,
    /// 0 for none.
    pub vlan: u16,
    pub mac: Mac,
}

impl<'a> Direct<'a> {
    #[inline]
    pub fn untagged(id: PortId, port: &'a PortTable, mac: Mac) -> Self {
        Self {
            id,
            port,
            vlan: 0,
            mac,
        }
    }
}

impl Visit<'_, '_, '_> {
    /// For End.TF, reads the way out while the destination is still the SID. The packet must fit it
    /// once `removed` bytes of headers are off. That is checked first, so that the error goes to the
    /// outer source: a table-free router has no route to the inner one.
    #[inline]
    pub(super) fn aim(&mut self, removed: usize) -> Result<(), Fault> {
        if let Endpoint::TableFree(ports) = self.endpoint {
            let direct = ports.resolve(self.tables, self.destination())?;
            let mtu = direct.port.settings.mtu as usize + removed;
            if self.packet.len() > mtu {
                return Err(Fault::too_big(mtu));
            }
            self.then = Then::Send(direct);
        }
        Ok(())
    }
}
