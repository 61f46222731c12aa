//! What is checked change by change, against the same objects checked from scratch.

use std::collections::BTreeMap;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::super::layers::{Changes, Id, Layers};
use super::super::{File, Key, Kind, Object, store};
use crate::model::config::{Config, Field, visits};
use crate::model::report::Origin;

const SETTINGS: &str = "fastpath.interfaces = ['a', 'b', 'red/c']\nbgp.asn = 1\n\
                        locator = [{ name = 'main', prefix = 'fc00::/64' }]\n";
const OBJECTS: &str = "
    policy = [{ name = 'p0', color = 1, endpoint = '::', candidate = [{ segments = ['fc00::9'] }] }]
    sid = [{ address = 'fc00::1', behavior = 'End' }]
    l2vpn = [{ name = 'l0', interface = 'a', vlan = 1, local-sid = 'fc00::2', carried-vlan = [1, 1], remote-sid = 'fc00::9' }]
";
/// With vtysh, the file may name a policy that only others state.
const OPEN: &str = "frr.vtysh = true\nroute = [{ to = '10.0.0.0/8', policy = 'p1' }]\n";

fn file(text: &str) -> Arc<File> {
    Arc::new(File::parse("f".as_ref(), format!("{SETTINGS}{text}").as_bytes()).unwrap())
}

fn any_file() -> impl Strategy<Value = Arc<File>> {
    select(vec![
        String::new(),
        OBJECTS.to_owned(),
        format!("{OBJECTS}{OPEN}"),
    ])
    .prop_map(|it| file(&it))
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", Field::Table(self.fields()))
    }
}

type Stated = (Origin, Kind, Value);

/// From so few names and addresses that many clash.
fn any_object() -> impl Strategy<Value = Stated> {
    (0..9, any::<[u8; 5]>()).prop_map(|(form, dice)| {
        let pick = |die: usize, all: Value| all[dice[die] as usize % all.as_array().unwrap().len()].clone();
        let address = pick(0, json!(["fc00::1", "fc00::2", "fc00::3", "fc00::4", "fc00::5"]));
        let policy = pick(1, json!(["p0", "p1", "p2"]));
        let port = pick(2, json!(["a", "b", "red/c"]));
        let line = pick(1, json!(["l0", "l1", "l2", "l3"]));
        let path = json!([{"segments": ["fc00::9"]}]);
        let (kind, fields) = match form {
            0 | 1 => (Kind::Policy, json!({
                "name": policy, "color": pick(2, json!([1, 2, 3, 4])), "endpoint": "::", "candidate": path,
                "binding-sid": pick(3, json!([null, address])), "mode": pick(4, json!([null, "insert"])),
            })),
            2 => (Kind::Sid, json!({
                "address": pick(3, json!([null, address])), "locator": pick(4, json!(["main", "main", "other"])),
                "behavior": "End.B6.Encaps", "policy": policy,
            })),
            3 => (Kind::Sid, json!({
                "address": address, "behavior": "End.AM", "interface": port, "nexthop": "fc00::9",
                "nat": pick(3, json!([true, false])),
            })),
            4 => (Kind::Sid, json!({"address": address, "behavior": "End.AD", "inner": "ethernet", "interface": port})),
            5 => (Kind::Route, json!({
                "to": pick(0, json!(["10.0.0.0/8", "10.1.0.0/16", "2001:db8::/32"])),
                "vrf": pick(2, json!([null, "blue"])), "policy": policy,
            })),
            6 => (Kind::L2vpn, json!({
                "name": line, "interface": port, "vlan": pick(3, json!([null, 1, 2])), "local-sid": address,
                "carried-vlan": pick(4, json!([null, 1, [1, 1], [1, 2], 2])), "remote-sid": "fc00::9",
            })),
            7 => (Kind::L2vpn, json!({
                "name": line, "interface": port, "vlan": pick(3, json!([3, 4])), "rd": "1:1",
                "local-id": pick(4, json!([1, 2])), "remote-id": 9, "import": ["1:1"], "export": ["1:1"],
                "policy": pick(0, json!([null, "p1"])),
            })),
            _ => (Kind::L3vpn, json!({"vrf": pick(0, json!(["red", "blue"])), "rd": pick(1, json!(["1:1", "1:2"]))})),
        };
        (if form == 1 { Origin::Vtysh } else { Origin::Api }, kind, fields)
    })
}

fn object((origin, kind, fields): &Stated) -> (Id, Object) {
    let object = store::object(*kind, fields.clone()).unwrap();
    ((*origin, object.key.clone()), object)
}

fn copy(object: &Object) -> Object {
    Object::new(object.key.kind, object.fields.clone()).unwrap()
}

/// Objects to put, and with `false` to delete.
fn any_batch() -> impl Strategy<Value = Vec<(Stated, bool)>> {
    prop::collection::vec((any_object(), prop::bool::weighted(0.7)), 1..3)
}

fn changes(batch: &[(Stated, bool)]) -> Changes {
    let all = batch.iter().map(|(it, is_put)| (object(it), is_put));
    (all.map(|((id, it), is_put)| (id, is_put.then_some(it)))).collect()
}

/// The objects that have effect, after `changes`.
fn in_effect(layers: &Layers, changes: Changes) -> Changes {
    let active = (layers.objects.iter()).filter(|(id, _)| layers.aside.reason(id).is_none());
    let mut all = Changes::from_iter(active.map(|(id, it)| (id.clone(), Some(copy(it)))));
    all.extend(changes);
    all
}

fn from_scratch(file: &Arc<File>, objects: Changes) -> Result<Config, String> {
    let layers = Layers::salvage(file.clone(), []).with_changes(objects);
    layers
        .map(|it| it.config().clone())
        .map_err(|it| it.to_string())
}

/// Whether one file with all of these tables would be valid.
fn is_valid_as_one_file(file: &File, objects: &Changes) -> bool {
    let mut sections = BTreeMap::<_, Vec<_>>::new();
    let mut top = file.fields();
    for kind in Kind::ALL {
        if let Some(Field::List(tables)) = top.remove(kind.section()) {
            sections.insert(kind.section(), tables);
        }
    }
    for Object { key, fields, .. } in objects.values().flatten() {
        (sections.entry(key.kind.section()).or_default()).push(Field::Table(fields.clone()));
    }
    top.extend(
        sections
            .into_iter()
            .map(|(name, it)| (name.to_owned(), Field::List(it))),
    );
    Config::parse(toml::to_string(&top).unwrap().as_bytes()).is_ok()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn each_change_is_judged_as_the_whole_would_be(
        file in any_file(),
        stored in prop::collection::vec(any_object(), 0..10),
        batches in prop::collection::vec(any_batch(), 1..20),
    ) {
        let stored = stored.iter().map(object).map(|(id, it)| (id.0, it));
        let mut layers = Layers::salvage(file.clone(), stored);
        for batch in &batches {
            let whole = in_effect(&layers, changes(batch));
            let is_valid = is_valid_as_one_file(&file, &whole);
            let outcome = layers.with_changes(changes(batch));
            prop_assert_eq!(outcome.is_ok(), is_valid);
            prop_assert_eq!(outcome.as_ref().err().map(ToString::to_string), from_scratch(&file, whole).err());
            layers = outcome.unwrap_or(layers);

            let config = from_scratch(&file, in_effect(&layers, Changes::new()));
            prop_assert_eq!(config.as_ref(), Ok(layers.config()));
            for (id, _) in layers.aside.iter() {
                let one = Changes::from([(id.clone(), layers.objects.get(id).map(copy))]);
                let revived = from_scratch(&file, in_effect(&layers, one));
                prop_assert!(revived.is_err(), "{:?} is aside for no reason", id);
            }
        }
    }
}

fn put(kind: Kind, fields: Value) -> Changes {
    changes(&[((Origin::Api, kind, fields), true)])
}

fn policy(name: &str) -> Value {
    json!({"name": name, "candidate": [{"segments": ["fc00::9"]}]})
}

/// `count` routes that follow the policy `gold`, and as many that are aside for want of `gone`.
fn crowded(count: usize) -> Layers {
    let route =
        |n, policy| json!({"to": format!("10.{}.{}.0/24", n / 256, n % 256), "policy": policy});
    let routes = (0..2 * count).map(|n| (Kind::Route, route(n, ["gold", "gone"][n % 2])));
    let all = routes.chain([(Kind::Policy, policy("gold"))]);
    Layers::salvage(
        file(""),
        all.map(|(kind, it)| (Origin::Api, store::object(kind, it).unwrap())),
    )
}

#[test]
fn a_change_looks_at_no_more_beside_many_objects_than_beside_few() {
    let visits = |count| {
        let layers = crowded(count);
        let mut gold = policy("gold");
        gold["fallback"] = false.into();
        let route = json!({"to": "192.0.2.0/24", "policy": "gold"});
        [put(Kind::Policy, gold), put(Kind::Route, route)]
            .map(|it| visits::during(|| assert!(layers.with_changes(it).is_ok())))
    };
    let few = visits(10);
    assert!(few.iter().all(|it| *it > 0));
    assert_eq!(visits(500), few);
}

#[test]
fn mistakes_cost_in_proportion_to_their_number() {
    let visits = |count| {
        let mut layers = None;
        let start = visits::during(|| layers = Some(crowded(count)));
        let (layers, kind, name) = (layers.unwrap(), Kind::Policy, "gold".into());
        let refusal = visits::during(|| {
            let delete = Changes::from([((Origin::Api, Key { kind, name }), None)]);
            let faults = layers.with_changes(delete).err().unwrap().to_string();
            assert!(faults.ends_with(&format!("and {} more", count - 20)));
        });
        let revival = visits::during(|| {
            let mended = layers.with_changes(put(kind, policy("gone"))).unwrap();
            assert_eq!(mended.config().routes.len(), 2 * count);
        });
        [start, refusal, revival]
    };
    for (few, many) in visits(50).into_iter().zip(visits(500)) {
        assert!(many <= 10 * few, "{few} and {many}");
    }
}

#[test]
fn a_reload_that_adds_a_sid_and_a_policy_at_the_top_changes_no_other() {
    let tables = |numbers: &[u32]| {
        file(&String::from_iter(numbers.iter().map(|n| {
            format!(
                "[[sid]]\naddress = 'fc00::{n}'\nbehavior = 'End'\n\
                 [[policy]]\nname = 'p{n}'\ncandidate = [{{ segments = ['fc00::9'] }}]\n"
            )
        })))
    };
    let old = Layers::salvage(tables(&[1, 2, 3]), []);
    let new = old.with_file(tables(&[7, 1, 2, 3])).unwrap();
    let (old, new) = (old.config(), new.config());
    assert_eq!(new.sids.changes_since(&old.sids).count(), 1);
    assert_eq!(new.policies.changes_since(&old.policies).count(), 1);
    assert!((new.policies.iter().map(|it| &it.name)).eq(["p7", "p1", "p2", "p3"]));
    let last_bytes = new
        .sids
        .values()
        .map(|it| it.address.unwrap().addr().octets()[15]);
    assert!(last_bytes.eq([7, 1, 2, 3]));
}
