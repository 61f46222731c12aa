//! Taking the inner packet out, for End.DT*, End.DX* and USD (RFC 8986, sections 4.4 to 4.8 and 4.16.3).

use super::Visit;
use crate::meta::PacketMeta;
use crate::wire::{Family, ecn};
use crate::{DropReason, VrfId};

impl Visit<'_, '_, '_> {
    #[inline]
    pub(super) fn decapsulate(
        &mut self,
        offset: usize,
        family: Family,
        vrf: VrfId,
    ) -> Result<(), DropReason> {
        let outer_class = Family::V6.traffic_class(self.packet.bytes())?;
        let sid = self.destination().into();
        self.packet.pull(offset);
        // USD ends a tunnel, and the behaviours that must come last end a service.
        let is_global_service = self.endpoint.is_final()
            && (family, vrf) == (Family::V6, VrfId::DEFAULT)
            && !self.tables.is_nested(sid, self.packet.bytes());
        let outer = *self.meta;
        *self.meta = PacketMeta {
            // A packet that this router encapsulated itself has paid for the hop already.
            aged: outer.inner.is_some(),
            lookups: outer.lookups,
            policy: outer.policy,
            uncovered: outer.uncovered || is_global_service,
            ..PacketMeta::new(family, vrf, outer.origin)
        };
        family.check(self.packet)?;
        ecn::into_packet(outer_class, family, self.packet.bytes_mut())
    }
}
