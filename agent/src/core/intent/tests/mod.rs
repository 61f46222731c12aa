mod incremental;
mod journal;

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

const FORMAT_1: &str = include_str!("../../../../tests/fixtures/api-format-1.json");
const COPIES: [&str; 2] = ["api.json", "api.copy.json"];
/// From line 2 of the file.
const BASE: &str = "[[sid]]\naddress = 'fc00:0:1:e::'\nbehavior = 'End'\n\
                    [[route]]\nto = '10.0.0.0/8'\nvia = '192.0.2.1'\n";

struct Router(TempDir);

impl Router {
    fn new(text: &str) -> Self {
        let router = Self(tempfile::tempdir().unwrap());
        router.write(text);
        router
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, text: &str) {
        let text = format!("state-dir = {:?}\n{text}", self.0.path());
        fs::write(self.path("f"), text).unwrap();
    }

    fn start(&self) -> anyhow::Result<(Intent, Config)> {
        Intent::open(self.path("f"), File::load(&self.path("f"))?, Vec::new())
    }

    fn intent(&self) -> Intent {
        self.start().unwrap().0
    }
}

fn edit(intent: &mut Intent, edit: Edit) -> Result<(Config, Outcome), Refusal> {
    let plan = intent.plan(edit)?;
    intent.commit(plan)
}

fn put(objects: impl IntoIterator<Item = Object>) -> Edit {
    Edit::Batch(Batch {
        put: objects.into_iter().collect(),
        ..Batch::default()
    })
}

fn delete(object: Object) -> Edit {
    Edit::Batch(Batch {
        delete: vec![object.key],
        ..Batch::default()
    })
}

fn sid(address: &str) -> Object {
    store::object(Kind::Sid, json!({"address": address, "behavior": "End"})).unwrap()
}

fn route(fields: Value) -> Object {
    store::object(Kind::Route, fields).unwrap()
}

fn policy(name: &str, binding_sid: Option<&str>) -> Object {
    let candidate = json!([{"segments": ["fc00:0:2::"]}]);
    let fields = json!({"name": name, "binding-sid": binding_sid, "candidate": candidate});
    store::object(Kind::Policy, fields).unwrap()
}

fn format_1_objects() -> [Object; 2] {
    let paths = json!([{"segments": ["fc00:0:2::"], "weight": 3}, {"via": "192.0.2.1"}]);
    let fields = json!({"to": "10.1.0.0/16", "vrf": "red", "paths": paths});
    [sid("fc00:0:1:a::"), route(fields)]
}

fn names(intent: &Intent) -> Vec<String> {
    intent
        .objects(None)
        .map(|it| it.1.key.to_string())
        .collect()
}

#[test]
fn objects_give_the_configuration_that_the_same_tables_in_the_file_do() {
    let (config, _) = edit(&mut Router::new("").intent(), put(format_1_objects())).unwrap();
    let route = "[[route]]\nto = '10.1.0.0/16'\nvrf = 'red'\n";
    let text = format!("{route}segments = ['fc00:0:2::']\nweight = 3\n{route}via = '192.0.2.1'\n");
    assert_eq!(
        config.routes,
        Config::parse(text.as_bytes()).unwrap().routes
    );
    assert_eq!(config.sids.len(), 1);
}

#[test]
fn one_wrong_object_refuses_its_whole_batch() {
    let router = Router::new(BASE);
    let mut intent = router.intent();
    let wrong = route(json!({"to": "10.1.0.0/16", "policy": "gld"}));
    let refusal = edit(&mut intent, put([policy("gold", None), wrong])).unwrap_err();
    assert_eq!(
        refusal.message,
        "the API's route 10.1.0.0/16: there is no [[policy]] named \"gld\"; did you mean \"gold\"?"
    );
    assert_eq!((names(&intent).len(), intent.revision()), (0, 0));
    assert!(!router.path(COPIES[0]).exists());
}

#[test]
fn a_clash_names_both_sources_and_never_blames_the_file() {
    let router = Router::new(BASE);
    let mut intent = router.intent();
    edit(&mut intent, put([policy("gold", None)])).unwrap();
    let on_line_3 = "SID fc00:0:1:e::/128 is also on line 3 of the file";
    let cases = [
        (
            put([sid("FC00:0:1:E::/128")]),
            format!("the API's sid fc00:0:1:e::: {on_line_3}"),
        ),
        // Policies are read before SIDs.
        (
            put([policy("b", Some("fc00:0:1:e::"))]),
            format!("the API's policy b: {on_line_3}"),
        ),
        (
            put([route(
                json!({"to": "10.0.0.0/8", "paths": [{"via": "192.0.2.2"}]}),
            )]),
            "the API's route 10.0.0.0/8: the file has this route too".to_owned(),
        ),
        (
            Edit::Vtysh {
                put: vec![policy("gold", None)],
                delete: Vec::new(),
            },
            "vtysh's policy gold: policy \"gold\" is already stated by the API's policy gold"
                .into(),
        ),
        (
            put([sid("fc00::1"), sid("fc00:0::1")]),
            "sid fc00::1 is named twice".to_owned(),
        ),
    ];
    for (change, message) in cases {
        assert_eq!(edit(&mut intent, change).unwrap_err().message, message);
    }
}

#[test]
fn nothing_can_take_away_what_an_object_needs() {
    let gold = "[[policy]]\nname = 'gold'\ncandidate = [{ segments = ['fc00::2'] }]\n";
    let router = Router::new(gold);
    let mut intent = router.intent();
    let steered = |to, policy| route(json!({"to": to, "policy": policy}));
    let objects = [
        steered("10.1.0.0/16", "gold"),
        steered("10.2.0.0/16", "own"),
        policy("own", None),
    ];
    edit(&mut intent, put(objects)).unwrap();

    let refusal = edit(&mut intent, delete(policy("own", None))).unwrap_err();
    assert!(
        refusal
            .message
            .starts_with("the API's route 10.2.0.0/16: there is no"),
        "{refusal}"
    );
    router.write(BASE);
    let refusal = edit(&mut intent, Edit::Reload).unwrap_err();
    assert!(
        refusal
            .message
            .starts_with("the API's route 10.1.0.0/16: there is no"),
        "{refusal}"
    );
    let refusal = edit(&mut intent, delete(policy("gold", None))).unwrap_err();
    assert_eq!(refusal.cause, Cause::Missing);
}

#[test]
fn an_object_that_the_file_displaced_while_stopped_is_kept_aside_and_comes_back() {
    let router = Router::new("");
    edit(
        &mut router.intent(),
        put([sid("fc00:0:1:e::"), sid("fc00::1")]),
    )
    .unwrap();
    router.write(BASE);
    let (mut intent, config) = router.start().unwrap();
    assert_eq!(config.sids.len(), 2);
    let problem = intent.problem().unwrap();
    assert!(
        problem.starts_with("the API's sid fc00:0:1:e:: is set aside: SID"),
        "{problem}"
    );

    edit(&mut intent, put([sid("fc00::2")])).unwrap();
    assert_eq!(names(&router.intent()).len(), 3);
    router.write("");
    let (config, outcome) = edit(&mut intent, Edit::Reload).unwrap();
    assert_eq!((config.sids.len(), intent.problem()), (3, None));
    assert_eq!(
        outcome.differences.last().unwrap().to_string(),
        "+ the API's sid fc00:0:1:e::\n    it is no longer set aside"
    );
}

#[test]
fn a_clash_that_shows_at_a_line_of_the_file_sets_only_its_own_object_aside() {
    let ports = "[fastpath]\ninterfaces = ['eth2']\n";
    let router = Router::new(ports);
    let proxy = json!({"address": "fc00::2", "behavior": "End.AD", "inner": "ethernet", "interface": "eth2"});
    let objects = [
        sid("fc00::1"),
        store::object(Kind::Sid, proxy).unwrap(),
        sid("fc00::3"),
    ];
    edit(&mut router.intent(), put(objects)).unwrap();
    router.write(&format!(
        "{ports}[[l2vpn]]\nname = 'a'\ninterface = 'eth2'\nlocal-sid = 'fc00::9'\nsegments = ['fc00:2::']\n"
    ));
    let intent = router.intent();
    let aside = intent.objects(None).filter(|it| it.2.is_some());
    assert_eq!(
        Vec::from_iter(aside.map(|it| it.1.key.to_string())),
        ["sid fc00::2"]
    );
}

#[test]
fn a_batch_does_not_read_the_file_or_its_secrets_again() {
    let router = Router::new("");
    let secret = router.path("key");
    fs::write(&secret, "one").unwrap();
    router.write(&format!("[[hmac-key]]\nid = 1\nsecret-file = {secret:?}\n"));
    let (mut intent, before) = router.start().unwrap();
    fs::write(&secret, "two").unwrap();
    let (after, _) = edit(&mut intent, put([sid("fc00::1")])).unwrap();
    assert_eq!(after.security, before.security);

    let (_, outcome) = edit(&mut intent, Edit::Reload).unwrap();
    let shown = outcome.differences[0].to_string();
    assert_eq!(
        shown,
        "~ hmac-key 1\n    secret-file: its contents have changed"
    );
}

#[test]
fn the_difference_of_two_files_names_objects_and_keys_and_no_secret() {
    let file = |password: &str, rest: &str| {
        format!(
            "[bgp]\nasn = 1\n[[bgp.neighbor]]\naddress = 'fc00::9'\nasn = 1\npassword = '{password}'\n{rest}"
        )
    };
    let router = Router::new(&file("hunter1", BASE));
    let mut intent = router.intent();
    let rest =
        "[[route]]\nto = '10.0.0.0/8'\nvia = '192.0.2.2'\n[[hmac-key]]\nid = 7\nsecret = 'hunter3'";
    router.write(&file("hunter2", rest));
    let (_, outcome) = edit(&mut intent, Edit::Reload).unwrap();
    let lines = Vec::from_iter(outcome.differences.iter().map(ToString::to_string));
    let expected = [
        "~ bgp neighbor fc00::9\n    password: (secret) -> (secret)",
        "+ hmac-key 7\n    id = 7\n    secret = (secret)",
        "~ route 10.0.0.0/8\n    via: \"192.0.2.1\" -> \"192.0.2.2\"",
        "- sid fc00:0:1:e::",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn format_1_is_read_and_written() {
    let router = Router::new("");
    edit(&mut router.intent(), put(format_1_objects())).unwrap();
    for copy in COPIES {
        let written = fs::read(router.path(copy)).unwrap();
        assert_eq!(
            written,
            crate::support::store::checksum::add(FORMAT_1.as_bytes())
        );
    }
    let intent = router.intent();
    assert_eq!(intent.revision(), 1);
    assert!(intent.objects(None).map(|it| it.1).eq(&format_1_objects()));
}

#[test]
fn of_two_whole_copies_the_later_counts() {
    let router = Router::new("");
    for (earlier, later) in [(0, 1), (1, 0)] {
        let empty = r#"{"format": 1, "revision": 0, "objects": []}"#;
        fs::write(router.path(COPIES[earlier]), empty).unwrap();
        fs::write(router.path(COPIES[later]), FORMAT_1).unwrap();
        assert_eq!(names(&router.intent()).len(), 2);
    }
}

#[test]
fn two_damaged_copies_or_a_newer_format_stop_the_start_and_are_left_alone() {
    let router = Router::new("");
    let newer = r#"{"format": 2}"#;
    let cases = [
        (["{", ""], "or delete both"),
        ([FORMAT_1, newer], "has format 2"),
    ];
    for (texts, cause) in cases {
        for (copy, text) in COPIES.iter().zip(texts) {
            fs::write(router.path(copy), text).unwrap();
        }
        let error = router.start().err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(
            COPIES.map(|it| fs::read_to_string(router.path(it)).unwrap()),
            texts
        );
    }
}

#[test]
fn a_batch_that_cannot_be_stored_changes_nothing() {
    let router = Router::new("");
    let mut intent = router.intent();
    edit(&mut intent, put([sid("fc00::1")])).unwrap();
    fs::create_dir(router.path("api.copy.json.new")).unwrap();
    let refusal = edit(&mut intent, put([sid("fc00::2")])).unwrap_err();
    assert_eq!(refusal.cause, Cause::Storage);
    assert_eq!(names(&intent), ["sid fc00::1"]);
    assert_eq!(names(&router.intent()), ["sid fc00::1"]);
}
