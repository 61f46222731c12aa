//! Makes the list of families into the types by which the rest of the crate reaches them.

/// Each method here calls the one of that name in [`AddressFamily`](super::AddressFamily): that of
/// the route's own family, or that of every family.
macro_rules! families {
    ($($(#[$doc:meta])* $variant:ident => $field:ident: $module:ty,)+) => {
        /// An AFI and SAFI (RFC 4760).
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Family {
            $($(#[$doc])* $variant,)+
        }

        /// A route of any family.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Nlri {
            $($variant(<$module as AddressFamily>::Nlri),)+
        }

        /// The state of every family.
        #[derive(Default)]
        pub(crate) struct Families {
            $(pub $field: $module,)+
        }

        const _: () = {
            use std::net::IpAddr;

            use bytes::BytesMut;

            use $crate::codec::Parsed;
            use $crate::export::{ExportAttributes, Exports};
            use $crate::rib::{AdvertisementId, Rib};
            use $crate::sid::Label;
            use $crate::vpn::VrfPrefix;
            use $crate::{Config, ConnectionId, Event};

            impl Family {
                pub(crate) const ALL: [Self; [$(Self::$variant),+].len()] = [$(Self::$variant),+];

                pub(crate) fn descriptor(self) -> Descriptor {
                    match self {
                        $(Self::$variant => <$module>::DESCRIPTOR,)+
                    }
                }

                pub(crate) fn parse(self, input: &[u8]) -> Parsed<'_, Entry<Nlri>> {
                    match self {
                        $(Self::$variant => <$module>::parse(input)
                            .map(|(rest, entry)| (rest, entry.map(Nlri::$variant))),)+
                    }
                }
            }

            impl Nlri {
                pub fn family(self) -> Family {
                    match self {
                        $(Self::$variant(_) => Family::$variant,)+
                    }
                }

                /// In the first family that carries the prefix.
                pub fn of(prefix: VrfPrefix) -> Option<Self> {
                    None$(.or_else(|| <$module>::nlri_of(prefix).map(Self::$variant)))+
                }

                pub fn emit(self, label_field: Option<u32>, out: &mut BytesMut) {
                    match self {
                        $(Self::$variant(nlri) => <$module>::emit(nlri, label_field, out),)+
                    }
                }
            }

            impl std::fmt::Display for Nlri {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    match self {
                        $(Self::$variant(nlri) => nlri.fmt(f),)+
                    }
                }
            }

            impl Families {
                pub fn import(
                    &mut self,
                    rib: &mut Rib,
                    local: &Config,
                    advertisement: AdvertisementId,
                    (nlri, label): (Nlri, Option<Label>),
                ) {
                    match nlri {
                        $(Nlri::$variant(nlri) => {
                            self.$field.import(rib, local, advertisement, nlri, label)
                        })+
                    }
                }

                pub fn withdraw(&mut self, rib: &mut Rib, neighbor: IpAddr, nlri: Nlri) {
                    match nlri {
                        $(Nlri::$variant(nlri) => self.$field.withdraw(rib, neighbor, nlri),)+
                    }
                }

                pub fn received_count(&self, neighbor: IpAddr, family: Family) -> usize {
                    match family {
                        $(Family::$variant => self.$field.received_count(neighbor),)+
                    }
                }

                pub fn retain(
                    &mut self,
                    neighbor: IpAddr,
                    keep: impl Fn(Family, ConnectionId) -> bool,
                ) {
                    $(self.$field.retain(neighbor, |from| keep(Family::$variant, from));)+
                }

                pub fn notify(&mut self, change: impl Fn(Family) -> Change) {
                    $(self.$field.notify(change(Family::$variant));)+
                }

                pub fn poll_event(&mut self, rib: &mut Rib) -> Option<Event> {
                    None$(.or_else(|| self.$field.poll_event(rib)))+
                }

                pub fn originated(&self) -> impl Iterator<Item = Nlri> {
                    std::iter::empty()$(.chain(self.$field.originated().map(Nlri::$variant)))+
                }

                pub fn export<'a>(
                    &'a self,
                    exports: &'a Exports,
                    nlri: Nlri,
                ) -> Option<(ExportAttributes<'a>, u32)> {
                    match nlri {
                        $(Nlri::$variant(nlri) => self.$field.export(exports, nlri),)+
                    }
                }

                #[cfg(test)]
                pub fn held(&self) -> usize {
                    0 $(+ self.$field.held())+
                }
            }
        };
    };
}

pub(super) use families;
