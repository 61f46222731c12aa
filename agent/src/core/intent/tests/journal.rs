//! Beside many objects, a batch goes into a journal.

use super::*;
use crate::support::store::checksum;

const JOURNALS: [&str; 2] = ["api.journal", "api.copy.journal"];
const MANY: usize = 400;

/// The store has [`MANY`] SIDs, and the journal two batches.
fn journaled() -> (Router, Intent) {
    let router = Router::new("");
    let mut intent = router.intent();
    let many = (1..=MANY).map(|n| sid(&format!("fc00:1::{n}")));
    edit(&mut intent, put(many)).unwrap();
    let stored = router.read(COPIES);
    edit(&mut intent, put([policy("gold", None), sid("fc00::1")])).unwrap();
    edit(&mut intent, delete(sid("fc00:1::7"))).unwrap();
    assert_eq!(router.read(COPIES), stored);
    (router, intent)
}

impl Router {
    fn read(&self, names: [&str; 2]) -> [Vec<u8>; 2] {
        names.map(|it| fs::read(self.path(it)).unwrap())
    }

    fn put_journals(&self, files: [&[u8]; 2]) {
        for (name, bytes) in JOURNALS.iter().zip(files) {
            fs::write(self.path(name), bytes).unwrap();
        }
    }

    fn has_journal(&self) -> bool {
        JOURNALS.iter().any(|it| self.path(it).exists())
    }
}

#[test]
fn a_start_finds_the_batches_and_folding_leaves_them_in_the_store() {
    let (router, intent) = journaled();
    assert!(router.read(JOURNALS)[0].len() < 400);
    let mut again = router.intent();
    assert_eq!((again.revision(), again.config()), (3, intent.config()));
    again.fold_journal();
    assert!(!router.has_journal());
    assert_eq!(names(&router.intent()), names(&intent));
}

#[test]
fn a_checksum_that_was_taken_out_for_an_older_release_stays_out() {
    let (router, mut intent) = journaled();
    let plain = checksum::remove(&router.read(COPIES)[0]).0.into_owned();
    for copy in COPIES {
        fs::write(router.path(copy), &plain).unwrap();
    }
    assert_eq!(router.intent().revision(), 3);
    intent.fold_journal();
    let start = b"{\n  \"format\": 1,\n  \"revision\": 3,";
    assert!(router.read(COPIES).iter().all(|it| it.starts_with(start)));
}

#[test]
fn damage_to_one_journal_loses_nothing_and_to_both_stops_the_start() {
    let (router, _) = journaled();
    let [whole, _] = router.read(JOURNALS);
    for place in (0..whole.len()).step_by(37) {
        let mut flipped = whole.clone();
        flipped[place] ^= 4;
        for files in [[&flipped[..], &whole], [&whole, &whole[..place]]] {
            router.put_journals(files);
            assert_eq!(router.intent().revision(), 3);
        }
        router.put_journals([&flipped; 2].map(Vec::as_slice));
        let error = router.start().err().unwrap().to_string();
        assert!(error.contains("api.copy.journal are damaged"), "{error}");
    }
}

#[test]
fn half_a_line_from_a_loss_of_power_is_dropped_and_nothing_follows_it() {
    let (router, mut intent) = journaled();
    let [before, _] = router.read(JOURNALS);
    edit(&mut intent, put([sid("fc00::2")])).unwrap();
    router.put_journals([&router.read(JOURNALS)[0][..before.len() + 20], &before]);
    let mut again = router.intent();
    assert_eq!(again.revision(), 3);
    edit(&mut again, put([sid("fc00::3")])).unwrap();
    assert_eq!(names(&router.intent()), names(&again));
}

#[test]
fn a_journal_is_not_applied_to_a_store_that_was_restored_or_deleted() {
    let (router, _) = journaled();
    for copy in COPIES {
        fs::write(router.path(copy), FORMAT_1).unwrap();
    }
    assert_eq!(names(&router.intent()).len(), 2);
    for copy in COPIES {
        fs::remove_file(router.path(copy)).unwrap();
    }
    assert_eq!(names(&router.intent()).len(), 0);
}

#[test]
fn the_journal_never_outgrows_the_store() {
    let (router, mut intent) = journaled();
    let mut folds = 0;
    for round in 0..12 {
        let changed = (1..=100).map(|n| {
            let fields = json!({"address": format!("fc00:1::{n}"), "behavior": "End.T", "vrf": format!("v{round}")});
            store::object(Kind::Sid, fields).unwrap()
        });
        edit(&mut intent, put(changed)).unwrap();
        folds += usize::from(!router.has_journal());
        assert!(
            !router.has_journal() || router.read(JOURNALS)[0].len() <= router.read(COPIES)[0].len()
        );
    }
    assert!((1..=3).contains(&folds), "{folds}");
    assert_eq!(router.intent().config(), intent.config());
}

#[test]
fn a_batch_that_reaches_only_one_journal_is_refused_and_does_not_come_back() {
    let (router, mut intent) = journaled();
    fs::remove_file(router.path(JOURNALS[1])).unwrap();
    fs::create_dir(router.path("api.json.new")).unwrap();
    let refusal = edit(&mut intent, put([sid("fc00::2")])).unwrap_err();
    assert_eq!(refusal.cause, Cause::Storage);
    assert_eq!(names(&router.intent()), names(&intent));
}
