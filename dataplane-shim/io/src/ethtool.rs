//! What a link's driver says of itself.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use socket2::Socket;

const DRIVER_INFO: u32 = 0x03;
const STRINGS: u32 = 0x1b;
const FEATURES: u32 = 0x3a;
const CHANNELS: u32 = 0x3c;
const STRING_WORDS: usize = 8;

/// The features that take an 802.1Q or an 802.1ad tag out of a received frame, as the kernel names
/// them and as `ethtool -K` does.
const TAG_STRIPPING: [(&str, &str); 2] = [
    ("rx-vlan-hw-parse", "rxvlan"),
    ("rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse"),
];

#[derive(Debug)]
pub(crate) struct Driver<'a> {
    socket: &'a Socket,
    /// With the link's name.
    request: libc::ifreq,
}

impl<'a> Driver<'a> {
    /// `socket` is of any kind, and in the link's namespace.
    pub fn of(socket: &'a Socket, ifindex: u32) -> io::Result<Self> {
        let mut request = request_for(&[]);
        request.ifr_ifru.ifru_ifindex = ifindex as libc::c_int;
        // SAFETY: SIOCGIFNAME reads and writes one `ifreq`.
        Errno::result(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFNAME as _, &raw mut request)
        })?;
        Ok(Self { socket, request })
    }

    /// The answer is all zero if the driver has none.
    ///
    /// # Safety
    ///
    /// The structure of the command, which `start` begins, has at most `len` words.
    unsafe fn ask(&self, start: &[u32], len: usize) -> Vec<u32> {
        let (mut answer, mut request) = (start.to_vec(), self.request);
        answer.resize(len, 0);
        request.ifr_ifru.ifru_data = answer.as_mut_ptr().cast();
        let socket = self.socket.as_raw_fd();
        // SAFETY: the kernel reads one `ifreq`, and writes the command's structure to `answer`.
        if unsafe { libc::ioctl(socket, libc::SIOCETHTOOL as _, &raw mut request) } < 0 {
            answer.fill(0);
        }
        answer
    }

    /// Empty if it does not say.
    pub fn name(&self) -> String {
        // SAFETY: `struct ethtool_drvinfo` has 49 words.
        text(&unsafe { self.ask(&[DRIVER_INFO], 49) }[1..=STRING_WORDS])
    }

    /// For receiving, and for sending. Each is at least 1.
    pub fn queues(&self) -> (u32, u32) {
        // SAFETY: `struct ethtool_channels` has 9 words.
        let channels = unsafe { self.ask(&[CHANNELS], 9) };
        let with_combined = |own: u32| own.saturating_add(channels[8]).max(1);
        (with_combined(channels[5]), with_combined(channels[6]))
    }

    /// Those of [`TAG_STRIPPING`] that are on, as `ethtool -K` names them.
    fn tag_stripping(&self) -> Vec<&'static str> {
        const FEATURE_NAMES: u32 = 4;
        const BLOCKS: usize = 8;
        // SAFETY: the kernel writes two words, and no more blocks of four than it is asked for.
        let features = unsafe { self.ask(&[FEATURES, BLOCKS as u32], 2 + 4 * BLOCKS) };
        // A feature's bit is no part of the kernel's interface, so it is found by its name.
        let most = 32 * features[1] as usize;
        if most == 0 {
            return Vec::new();
        }
        // SAFETY: it writes three words and a string for each feature, of which it has said how many.
        let names = unsafe { self.ask(&[STRINGS, FEATURE_NAMES], 3 + STRING_WORDS * most) };
        let is_on = |bit: usize| {
            let active = features.get(2 + 4 * (bit / 32) + 2);
            active.is_some_and(|word| word >> (bit % 32) & 1 != 0)
        };
        let names = names[3..].chunks(STRING_WORDS).enumerate();
        let on = Vec::from_iter(names.filter(|it| is_on(it.0)).map(|it| text(it.1)));
        let found = TAG_STRIPPING
            .iter()
            .filter(|it| on.iter().any(|on| on == it.0));
        found.map(|it| it.1).collect()
    }

    /// Why XDP would take a tagged frame for an untagged one, if it would.
    pub fn hides_tags(&self) -> Option<String> {
        let features = self.tag_stripping();
        // A veth strips none, whatever it says.
        (!features.is_empty() && self.name() != "veth").then(|| {
            let (link, features) = (name_in(&self.request), features.join(" off "));
            format!("its driver hides VLAN tags from XDP; see `ethtool -K {link} {features} off`")
        })
    }
}

fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes
        .take_while(|byte| *byte != 0)
        .map(char::from)
        .collect()
}

/// An empty request about the link of this name.
pub(crate) fn request_for(name: &[u8]) -> libc::ifreq {
    // SAFETY: `ifreq` is a C struct for which zero is a valid value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name) {
        *to = *from as libc::c_char;
    }
    request
}

pub(crate) fn name_in(request: &libc::ifreq) -> String {
    let name = request.ifr_name.iter().take_while(|byte| **byte != 0);
    name.map(|byte| char::from(*byte as u8)).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::Command;

    use nix::sched::{CloneFlags, unshare};
    use socket2::{Domain, Type};

    use super::*;

    fn run(script: &str) {
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", script])
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        assert!(shell.output().unwrap().status.success(), "{script}");
    }

    /// A veth has both features, and lets each be turned off.
    #[test]
    fn the_stripping_of_either_kind_of_tag_is_seen_as_ethtool_sets_it() {
        let test = std::thread::spawn(|| {
            if unshare(CloneFlags::CLONE_NEWNET).is_err() {
                // Unlike eprintln, this shows even when the test passes.
                return writeln!(io::stderr(), "SKIPPED tag stripping: it needs root").unwrap();
            }
            run("ip link add one index 7 type veth peer name other");
            let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
            let driver = Driver::of(&socket, 7).unwrap();
            let [c_tags, s_tags] = TAG_STRIPPING.map(|it| it.1);
            assert_eq!(driver.tag_stripping(), [c_tags, s_tags]);
            assert_eq!((driver.name(), driver.hides_tags()), ("veth".into(), None));
            run(&format!("ethtool -K one {c_tags} off"));
            assert_eq!(driver.tag_stripping(), [s_tags]);
            run(&format!("ethtool -K one {s_tags} off"));
            assert!(driver.tag_stripping().is_empty());
        });
        test.join().unwrap();
    }
}
