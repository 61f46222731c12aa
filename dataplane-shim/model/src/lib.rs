//! The forwarding state that srv6d wants, in terms that every back end shares.
//!
//! The state consists of the outer source address, the [`Domain`]'s keys and edge, [`Group`]s of
//! paths, [`Route`]s that name a group, local [`Sid`]s, and Ethernet [`Line`]s. It reaches a back
//! end as a stream of [`Edit`]s.
//!
//! Two indirections keep the work in proportion to the change. Routes share groups, so replacing
//! a group moves all of its routes at once. A segment list names no next hop: the outer packet is
//! looked up in the default VRF when it is sent, so a change in the underlay touches nothing here.

mod change;
mod line;
mod names;
mod route;
mod security;
mod service;
mod sid;
mod table_free;

pub use change::{Change, Edit};
pub use line::{Circuit, Line, Tpid, Vlans, VlansError};
pub use names::{InterfaceName, NameError, VrfName};
pub use route::{
    Account, EncapMode, Group, GroupId, MAX_SEGMENTS, Path, Preference, Route, RouteKey,
    SegmentList, SegmentListError, Via,
};
pub use security::{
    Domain, Edge, HmacAlgorithm, HmacFormat, HmacKey, HmacPolicy, HmacSecret, HmacSecretError,
    InterfacePolicy, KeyId,
};
pub use service::{Appliance, ApplianceAddress, InnerType, MAX_ARG_BITS, Netfilter, Proxy};
pub use sid::{Adjacency, Behavior, Binding, Csid, CsidError, CsidFlavor, Flavors, Sid};
pub use table_free::{TableFree, TableFreeError, TableFreeLayout, WayOut};
