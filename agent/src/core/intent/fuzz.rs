//! The fuzz harness for `api.json` and its journal, and the way of any object to the resolver.
#![allow(clippy::unwrap_used)]

use std::sync::{Arc, LazyLock};

use super::layers::Layers;
use super::{File, Object, Stored};
use crate::model::report::Origin;
use crate::model::state::Functions;
use crate::support::store::{Journaled, decode};

pub static FILE: LazyLock<Arc<File>> = LazyLock::new(|| {
    let text = "[[locator]]\nname = 'main'\nprefix = 'fc00:0:1::/64'\n[bgp]\nasn = 1\n\
                [[l3vpn]]\nvrf = 'red'\nrd = '1:1'";
    Arc::new(File::parse("srv6d.toml".as_ref(), text.as_bytes()).unwrap())
});

/// Lays objects over [`FILE`] as a starting daemon does. Returns why any were set aside.
pub fn lay(origin: Origin, objects: Vec<Object>) -> Vec<String> {
    if objects.is_empty() {
        return Vec::new();
    }
    let salvage =
        |objects: Vec<_>| Layers::salvage(FILE.clone(), objects.into_iter().map(|it| (origin, it)));
    let unread = |it: &Object| Object::new(it.key.kind, it.fields.clone()).unwrap();
    let is_typed = objects.iter().any(|it| it.policy.is_some());
    let described = is_typed.then(|| salvage(objects.iter().map(unread).collect()));
    let layers = salvage(objects);
    // An object that came typed must be what its keys would make it.
    assert!(described.is_none_or(|it| it.config() == layers.config()));
    crate::fuzz::resolve(layers.config().clone(), Functions::new());
    layers.aside.iter().map(|(_, why)| why.clone()).collect()
}

pub fn stored(bytes: &[u8]) -> bool {
    let replayed = |_| {
        let mut stored = Stored::default();
        stored.replay(bytes).map(|()| stored)
    };
    let objects = (decode(bytes).or_else(replayed)).map(|it: Stored| it.objects.into_values());
    objects.map(|it| lay(Origin::Api, it.collect())).is_ok()
}
