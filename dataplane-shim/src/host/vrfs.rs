//! Gives each VRF that is needed its place: the VRF device of its name, or else the namespace.

use super::tracker::{Found, Order};
use super::{Host, HostEvent, Place};
use crate::{Error, VrfName};

impl Host {
    /// Has the tracker look for the unsettled VRFs that may be namespaces, and no longer for the others.
    pub(super) fn order_namespaces(&mut self, check_all: bool) {
        let mut order = Order {
            check_all,
            ..Order::default()
        };
        for name in &self.state.demand.unsettled {
            let has_device = self.state.own_mirror().vrf_device(name.as_str()).is_some();
            if self.state.wants(name) && !name.is_default() && !has_device {
                order
                    .watch
                    .extend(self.watched.insert(name.clone()).then(|| name.clone()));
            } else {
                order.unwatch.extend(self.watched.take(name));
            }
        }
        self.tracker.order(order);
    }

    pub(super) fn locate_vrfs(&mut self, events: &mut Vec<HostEvent>) {
        self.order_namespaces(false);
        for name in std::mem::take(&mut self.state.demand.unsettled) {
            let place = if name.is_default() {
                Some(Place::main(self.own_id))
            } else if self.watched.contains(&name) {
                self.places.get(&name).filter(|it| it.device.is_none())
            } else {
                self.state.failures.remove(&name);
                let device = self.own_mirror().vrf_device(name.as_str());
                let device = device.filter(|_| self.needs(&name));
                device.map(|(ifindex, table)| Place::device(self.own_id, ifindex, table))
            };
            self.move_vrf(&name, place, events);
        }
    }

    pub(super) fn take_namespace(
        &mut self,
        name: &VrfName,
        found: Found,
        events: &mut Vec<HostEvent>,
    ) {
        if !self.watched.contains(name) {
            return;
        }
        let earlier = self.state.failures.remove(name);
        let place = match found {
            Found::Namespace(namespace) => {
                let id = namespace.id();
                self.state.add_mirror(id, namespace.shared_mirror());
                self.others.insert(id, *namespace);
                Some(Place::main(id))
            }
            Found::Nothing => None,
            Found::Failure(cause) => {
                let failure = Error::new(format!("enter the namespace {name}"), cause).to_string();
                if earlier.as_ref() != Some(&failure) {
                    tracing::warn!("{failure}");
                }
                self.state.failures.insert(name.clone(), failure);
                None
            }
        };
        self.move_vrf(name, place, events);
    }

    fn move_vrf(&mut self, name: &VrfName, new: Option<Place>, events: &mut Vec<HostEvent>) {
        if let Some(old) = self.places.get(name).filter(|old| Some(*old) != new) {
            self.others.remove(&old.namespace);
        }
        self.state.move_vrf(name, new, events);
    }
}
