use std::fmt::Debug;

use tempfile::TempDir;

use super::*;
use crate::core::intent::Stored;
use crate::model::state::Functions;
use crate::servers::vtysh::Typed;

const SIDS: &str = include_str!("../../../tests/fixtures/sids-format-1.json");
const API: &str = include_str!("../../../tests/fixtures/api-format-1.json");
const VTYSH: &str = crate::servers::vtysh::fuzz::FORMAT_1;

/// Runs a generic test on each kind of file, with what srv6d 0.1.0 wrote.
macro_rules! on_each {
    ($test:ident) => {
        $test::<Functions>(SIDS.as_bytes());
        $test::<Stored>(API.as_bytes());
        $test::<Typed>(VTYSH.as_bytes());
    };
}

struct Disk<D> {
    store: Store<D>,
    _folder: TempDir,
}

impl<D: Document + Debug> Disk<D> {
    fn new() -> Self {
        let _folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let store = Store::new(_folder.path());
        Self { store, _folder }
    }

    fn put(&self, files: [&[u8]; 2]) {
        for (path, bytes) in self.store.paths.iter().zip(files) {
            fs::write(path, bytes).unwrap();
        }
    }

    fn files(&self) -> [Vec<u8>; 2] {
        self.store.read().map(Result::unwrap)
    }

    fn refusal(&self, files: [&[u8]; 2]) -> String {
        self.put(files);
        self.store.mend();
        assert_eq!(self.files(), files);
        self.store.load().unwrap_err().to_string()
    }

    /// With `bad` as the file and then as the copy, it is named, passed over, and mended.
    fn survives(&self, whole: &[u8], bad: &[u8]) {
        for (index, files) in [[bad, whole], [whole, bad]].into_iter().enumerate() {
            self.put(files);
            let shown = String::from_utf8_lossy(bad);
            let damage = self.store.damage().unwrap().expect(&shown);
            let named = format!("{} is damaged", self.store.paths[index].display());
            assert!(damage.starts_with(&named), "{damage}");
            assert_eq!(self.store.load().unwrap(), decode(whole).unwrap());
            assert_eq!(self.files(), files, "reading has changed them");
            self.store.mend();
            let mended = checksum::add(&checksum::remove(whole).0);
            assert_eq!(self.files(), [&mended[..]; 2]);
        }
    }
}

fn flips(whole: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..8 * whole.len()).map(|bit| {
        let mut bytes = whole.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    })
}

#[test]
fn the_checksum_is_the_crc32c_of_the_other_lines() {
    // RFC 3720, B.4, has this value for the bytes 0 to 31.
    assert_eq!(crc32c::crc32c(&Vec::from_iter(0..32)), 0x46dd_794e);
    let file = String::from_utf8(checksum::add(SIDS.as_bytes())).unwrap();
    let line = format!(
        "  \"crc32c\": \"{:08x}\",\n",
        crc32c::crc32c(SIDS.as_bytes())
    );
    assert_eq!(file, SIDS.replacen("{\n", &format!("{{\n{line}"), 1));
}

#[test]
fn files_without_a_checksum_open_whole_and_are_given_one() {
    fn test<D: Document + Debug>(old: &[u8]) {
        let disk = Disk::<D>::new();
        assert_eq!(disk.store.load().unwrap(), D::default());
        disk.put([old, old]);
        let contents = disk.store.load().unwrap();
        assert_ne!(contents, D::default());
        assert_eq!(disk.store.damage().unwrap(), None);
        disk.store.mend();
        assert_eq!(disk.files(), [checksum::add(old), checksum::add(old)]);
        assert_eq!(disk.store.load().unwrap(), contents);
    }
    on_each!(test);
}

#[test]
fn any_flipped_bit_is_found_and_the_other_copy_used() {
    fn test<D: Document + Debug>(old: &[u8]) {
        let (disk, whole) = (Disk::<D>::new(), checksum::add(old));
        for bad in flips(&whole) {
            assert!(decode::<D>(&bad).is_err());
            disk.survives(&whole, &bad);
        }
    }
    on_each!(test);
}

#[test]
fn a_file_or_its_copy_cut_short_anywhere_loses_nothing() {
    fn test<D: Document + Debug>(old: &[u8]) {
        let disk = Disk::<D>::new();
        for whole in [old.to_vec(), checksum::add(old)] {
            (0..whole.len() - 1).for_each(|length| disk.survives(&whole, &whole[..length]));
        }
    }
    on_each!(test);
}

#[test]
fn without_checksums_a_flipped_bit_is_survived_or_stops_the_start() {
    fn test<D: Document + Debug>(old: &[u8]) {
        let (disk, whole) = (Disk::<D>::new(), decode::<D>(old).unwrap());
        let mut refused = 0;
        for bad in flips(old) {
            match decode::<D>(&bad) {
                Err(_) => disk.survives(old, &bad),
                Ok(other) if other == whole || other.revision() != whole.revision() => {}
                Ok(_) => {
                    for files in [[old, &bad], [&bad, old]] {
                        assert!(disk.refusal(files).contains("neither has a checksum"));
                    }
                    refused += 1;
                }
            }
        }
        assert!(refused > 0);
    }
    on_each!(test);
}

#[test]
fn two_damaged_files_or_a_newer_format_stop_the_start_and_are_left_alone() {
    fn test<D: Document + Debug>(old: &[u8]) {
        let (disk, whole) = (Disk::<D>::new(), checksum::add(old));
        let bad = flips(&whole).last().unwrap();
        assert!(disk.refusal([&bad, &bad]).contains(D::ADVICE));
        let newer = br#"{"format": 2, "sids": {}}"#;
        for newer in [newer.to_vec(), checksum::add(newer)] {
            for files in [[&newer[..], &newer], [&whole, &newer], [&newer, &whole]] {
                assert!(disk.refusal(files).contains("has format 2"));
            }
        }
    }
    on_each!(test);
}

#[test]
fn a_file_whose_checksum_was_taken_out_for_an_edit_wins_over_its_copy() {
    let (disk, edited) = (Disk::<Stored>::new(), API.replace("red", "rec"));
    disk.put([edited.as_bytes(), &checksum::add(API.as_bytes())]);
    let expected = decode(edited.as_bytes()).unwrap();
    assert_eq!(disk.store.load().unwrap(), expected);
}

#[test]
fn after_an_interrupted_write_the_file_counts_and_after_its_deletion_nothing() {
    let (disk, earlier) = (Disk::<Functions>::new(), br#"{"format": 1, "sids": []}"#);
    disk.put([earlier, SIDS.as_bytes()]);
    assert_eq!(disk.store.load().unwrap(), Functions::new());
    disk.put([SIDS.as_bytes(); 2]);
    fs::remove_file(disk.store.file()).unwrap();
    assert_eq!(disk.store.load().unwrap(), Functions::new());
}
