//! The .proto files against the configuration reader and the report types.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use prost_reflect::{Kind, MessageDescriptor};
use serde_json::json;

use super::convert::{descriptor, field_for, file_key_of, from_message, to_message, word_of};
use super::pb;
use crate::model::config::Config;
use crate::model::config::asked;
use crate::model::report;

/// One of each table, in each of its forms that has keys of its own.
const EVERY_TABLE: &str = "
    sid = [{ behavior = 'End.DX2V', circuits = [{}] }]
    route = [{}]
    policy = [{ candidate = [{ lists = [{}] }] }]
    l3vpn = [{ locator = 'main' }]
    l2vpn = [{}, { rd = '1:1' }]
";

/// Each table that an object can have, with its fields. A route's `paths` are tables of the route.
fn tables() -> Vec<(String, Vec<prost_reflect::FieldDescriptor>)> {
    let mut tables = Vec::new();
    let mut waiting = vec![(String::new(), descriptor::<pb::Object>().unwrap())];
    while let Some((path, message)) = waiting.pop() {
        let mut fields = Vec::new();
        for field in message.fields() {
            match field.kind() {
                Kind::Message(inner) if field.name() == "paths" => fields.extend(inner.fields()),
                Kind::Message(inner) if !field.is_map() => {
                    let path = format!("{path}.{}", file_key_of(&field));
                    waiting.push((path.trim_start_matches('.').to_owned(), inner));
                    fields.push(field);
                }
                _ => fields.push(field),
            }
        }
        tables.extend((!path.is_empty()).then_some((path, fields)));
    }
    tables
}

#[test]
fn the_objects_have_exactly_the_keys_of_the_file() {
    let known = asked::keys_for(EVERY_TABLE);
    for (table, fields) in tables() {
        let keys = BTreeSet::from_iter(fields.iter().map(file_key_of));
        let odd = Vec::from_iter(keys.symmetric_difference(&known[&table]));
        assert!(
            odd.is_empty(),
            "[[{table}]] and objects.proto differ in {odd:?}"
        );
    }
}

#[test]
fn the_enums_of_the_objects_have_exactly_the_words_of_the_file() {
    let mut checked = 0;
    for (table, fields) in tables() {
        for field in fields {
            let Kind::Enum(words) = field.kind() else {
                continue;
            };
            let value = if field.is_list() { "['?']" } else { "'?'" };
            let key = file_key_of(&field);
            let text = format!("[[{table}]]\nbehavior = 'End.AD'\n{key} = {value}\n");
            let mistakes = Config::parse(text.as_bytes()).unwrap_err();
            let mut lists = mistakes
                .iter()
                .filter_map(|it| it.message.split_once("is not one of "));
            let in_file =
                BTreeSet::from_iter(lists.next().unwrap().1.split(", ").map(String::from));
            let in_proto = BTreeSet::from_iter(words.values().skip(1).map(|it| word_of(&it)));
            assert_eq!(in_proto, in_file, "`{key}` of [[{table}]]");
            checked += 1;
        }
    }
    assert!(checked >= 8, "{checked}");
}

/// The lines inside the definition of a struct or an enum.
fn definition<'a>(source: &'a str, name: &str) -> Option<impl Iterator<Item = &'a str>> {
    let find = |kind| source.split_once(&format!("pub {kind} {name} {{\n"));
    let (_, rest) = find("struct").or_else(|| find("enum"))?;
    let lines = rest.lines().take_while(|line| *line != "}").map(str::trim);
    Some(lines.filter(|line| !line.starts_with("//")))
}

/// Adds to `lacking` what the struct `name`, or a type within it, has and `message` has not.
fn compare(source: &str, name: &str, message: &MessageDescriptor, lacking: &mut Vec<String>) {
    let mut attribute = "";
    for line in definition(source, name).unwrap() {
        let Some((field, of_type)) = line.trim_start_matches("pub ").split_once(": ") else {
            attribute = line;
            continue;
        };
        let inner = of_type
            .trim_end_matches([',', '>'])
            .rsplit('<')
            .next()
            .unwrap();
        let attribute = std::mem::take(&mut attribute);
        if attribute.contains("flatten") {
            compare(source, inner, message, lacking);
            continue;
        }
        let key = attribute
            .split_once("rename = \"")
            .and_then(|(_, it)| it.split('"').next());
        match field_for(message, key.unwrap_or(field)).map(|it| it.kind()) {
            None => lacking.push(format!("{}.{field}", message.name())),
            Some(Kind::Message(message)) => compare(source, inner, &message, lacking),
            Some(Kind::Enum(words)) => {
                let words = Vec::from_iter(words.values().map(|it| word_of(&it).replace('-', "")));
                let variants = definition(source, inner).into_iter().flatten();
                let variants = variants.filter_map(|line| line.strip_suffix(','));
                let absent = variants.filter(|it| !words.contains(&it.to_lowercase()));
                lacking.extend(absent.map(|variant| format!("{inner}::{variant}")));
            }
            Some(_) => {}
        }
    }
}

/// It reads the source, since serde does not tell the fields of a struct that flattens another.
#[test]
fn the_state_has_every_field_of_the_reports() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = fs::read_dir(src.join("model/report")).unwrap();
    let source = String::from_iter(files.map(|it| fs::read_to_string(it.unwrap().path()).unwrap()));
    let pool = descriptor::<pb::Status>().unwrap().parent_pool().clone();
    let message = |name: &str| {
        pool.get_message_by_name(&format!("srv6d.v1.{name}"))
            .unwrap()
    };
    let mut lacking = Vec::new();
    for name in "Status Locator Sid Route Policy Neighbor Vpn Line Drop".split(' ') {
        compare(&source, name, &message(name), &mut lacking);
    }
    let lookup = fs::read_to_string(src.join("daemon/lookup.rs")).unwrap();
    compare(&lookup, "Lookup", &message("LookupResponse"), &mut lacking);
    assert_eq!(lacking, [""; 0], "the .proto files lack these");

    compare(&source, "Traffic", &message("Synced"), &mut lacking);
    assert_eq!(
        lacking,
        ["Synced.packets", "Synced.bytes"],
        "the test itself is blind"
    );
}

#[test]
fn null_an_empty_list_and_zero_stay_apart_on_the_way_to_a_command() {
    let route = json!({
        "vrf": "red", "to": "2001:db8::/32", "from": "2001:db8:1::/48", "origin": "api",
        "paths": [
            { "segments": ["fc00::1"], "mode": "encap-l2-reduced", "hmac_key": 7, "weight": 1 },
            { "via": "fe80::1", "interface": "eth0", "weight": 65535 },
        ],
        "installed": false,
    });
    let route: report::Route = serde_json::from_value(route).unwrap();
    let message: pb::Route = to_message(&route).unwrap();
    assert_eq!(message.from_prefix(), "2001:db8:1::/48");
    assert_eq!(message.paths[0].mode(), pb::Mode::EncapL2Reduced);
    let back: report::Route = from_message(&message).unwrap();
    assert_eq!(json!(back), json!(route));
    assert_eq!(json!(back)["paths"][1]["segments"], json!(null));

    let mut sid = report::Sid::default();
    (sid.length, sid.traffic.bytes) = (Some(0), u64::MAX);
    let back: report::Sid = from_message(&to_message::<pb::Sid>(&sid).unwrap()).unwrap();
    assert_eq!(json!(back), json!(sid));
    assert_eq!(json!(back)["flavors"], json!([]));
}

/// Within v1, a field keeps its number, its name and its type. A new one is added to the fixture.
#[test]
fn no_field_of_v1_has_changed() {
    let pool = descriptor::<pb::Status>().unwrap().parent_pool().clone();
    let mut now = BTreeSet::new();
    for message in pool.all_messages() {
        let fields = message.fields().map(|it| {
            let list = if it.is_list() { "[]" } else { "" };
            let kind = format!("{:?}", it.kind()).replace("srv6d.v1.", "");
            format!("{}={}:{kind}{list}", it.name(), it.number())
        });
        now.extend(fields.map(|field| (message.name().to_owned(), field)));
    }
    for words in pool.all_enums() {
        let values = words
            .values()
            .map(|it| format!("{}={}", it.name(), it.number()));
        now.extend(values.map(|value| (words.name().to_owned(), value)));
    }
    let mut published = BTreeSet::new();
    for line in include_str!("../../../tests/fixtures/api-v1.txt").lines() {
        let (owner, fields) = line.split_once(' ').unwrap();
        published.extend(
            fields
                .split(' ')
                .map(|field| (owner.to_owned(), field.to_owned())),
        );
    }
    let gone = Vec::from_iter(published.difference(&now));
    assert!(gone.is_empty(), "clients depend on {gone:?}");
    let new = Vec::from_iter(now.difference(&published));
    assert!(new.is_empty(), "add to tests/fixtures/api-v1.txt: {new:?}");
}
