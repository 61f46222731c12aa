//! The policies that the daemon is given: those that have been typed far enough to carry traffic.

use std::collections::BTreeSet;
use std::num::NonZeroU16;

use dataplane_shim::SegmentList;

use super::typed::{Key, Typed};
use crate::core::intent::{Edit, Object};
use crate::model::config::{CandidatePath, Field, Fields, Policy, Rank};
use crate::model::report::Origin;

pub fn all(typed: &Typed) -> Vec<Object> {
    let keys = typed.policies.keys();
    keys.filter_map(|key| object(typed, *key)).collect()
}

/// What takes the daemon from the one to the other, unless they are the same to it.
pub fn edit(old: &Typed, new: &Typed) -> Option<Edit> {
    let changed = new.policies.changes_since(&old.policies).map(|it| *it.key);
    let lists = new.lists.changes_since(&old.lists);
    let keys = BTreeSet::from_iter(changed.chain(lists.flat_map(|it| new.users_of(it.key))));
    let (mut put, mut delete) = (Vec::new(), BTreeSet::new());
    for key in keys {
        let (old, new) = (object(old, key), object(new, key));
        if old != new {
            delete.extend(old.map(|it| it.key));
            put.extend(new);
        }
    }
    for object in &put {
        delete.remove(&object.key);
    }
    let delete = Vec::from_iter(delete);
    (!put.is_empty() || !delete.is_empty()).then_some(Edit::Vtysh { put, delete })
}

fn object(typed: &Typed, key: Key) -> Option<Object> {
    let policy = typed.policies.get(&key)?;
    let candidates = policy
        .candidates
        .iter()
        .rev()
        .filter_map(|(preference, it)| {
            let segments = SegmentList::try_from(typed.segments(it)?).ok()?;
            Some(CandidatePath {
                name: Some(it.name.clone()),
                origin: Origin::Vtysh,
                preference: *preference,
                lists: vec![(segments, NonZeroU16::MIN)],
            })
        });
    let name = policy.full_name(key);
    let policy = Policy {
        rank: Rank::Named(Origin::Vtysh, name.as_str().into()),
        name,
        origin: Origin::Vtysh,
        key: Some((key.color, key.endpoint)),
        mode: Default::default(),
        hmac_key: None,
        fallback: true,
        binding_sid: None,
        candidates: candidates.collect(),
    };
    let fields = describe(key, &policy);
    (!policy.candidates.is_empty()).then(|| Object::of_policy(policy, fields))
}

/// With the keys of a `[[policy]]`, for `srv6d show objects`.
fn describe(key: Key, policy: &Policy) -> Fields {
    let candidate = |it: &CandidatePath| {
        let segments = it.lists.iter().flat_map(|(list, _)| list.as_slice());
        Field::Table(Fields::from([
            (
                "name".into(),
                Field::text(it.name.as_deref().unwrap_or_default()),
            ),
            ("preference".into(), Field::Integer(it.preference.into())),
            (
                "segments".into(),
                Field::List(segments.map(Field::text).collect()),
            ),
        ]))
    };
    let candidates = policy.candidates.iter().rev().map(candidate);
    Fields::from([
        ("name".into(), Field::text(&policy.name)),
        ("color".into(), Field::Integer(key.color.into())),
        ("endpoint".into(), Field::text(key.endpoint)),
        ("candidate".into(), Field::List(candidates.collect())),
    ])
}
