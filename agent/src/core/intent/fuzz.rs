//! The fuzz harness for `api.json`, and the way of any object to the resolver.
#![allow(clippy::unwrap_used)]

use std::sync::LazyLock;

use super::layers::Layers;
use super::{File, Object, Stored};
use crate::model::report::Origin;
use crate::model::state::Functions;

pub static FILE: LazyLock<File> = LazyLock::new(|| {
    let text = "[[locator]]\nname = 'main'\nprefix = 'fc00:0:1::/64'\n[bgp]\nasn = 1\n\
                [[l3vpn]]\nvrf = 'red'\nrd = '1:1'";
    File::parse("srv6d.toml".as_ref(), text.as_bytes()).unwrap()
});

/// Lays objects over [`FILE`] as a starting daemon does. Returns why any were set aside.
pub fn lay(objects: Vec<Object>) -> Vec<String> {
    if objects.is_empty() {
        return Vec::new();
    }
    let mut layers = Layers::default();
    (objects.into_iter()).for_each(|it| layers.insert(Origin::Api, it));
    crate::fuzz::resolve(layers.salvage(&FILE), Functions::new());
    layers.aside.into_values().collect()
}

pub fn stored(bytes: &[u8]) -> bool {
    let stored = crate::support::store::decode::<Stored>(bytes);
    stored.map(|it| lay(it.objects)).is_ok()
}
