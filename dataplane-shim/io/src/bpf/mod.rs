//! The `bpf` system call: srv6d's own programs and maps, and objects that someone else has loaded.
//!
//! Whatever is attached is attached by a link, which ends with its descriptor and so with the process.

pub(crate) mod assembler;

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use self::assembler::Assembler;
use self::assembler::Register::{R2, R3};

const MAP_CREATE: libc::c_long = 0;
const MAP_UPDATE_ELEM: libc::c_long = 2;
const MAP_DELETE_ELEM: libc::c_long = 3;
const PROG_LOAD: libc::c_long = 5;
const OBJ_GET: libc::c_long = 7;
const LINK_CREATE: libc::c_long = 28;

/// Two 32-bit fields of `union bpf_attr`, as one of its 64-bit words.
fn pair(first: u32, second: u32) -> u64 {
    let ([a, b, c, d], [e, f, g, h]) = (first.to_ne_bytes(), second.to_ne_bytes());
    u64::from_ne_bytes([a, b, c, d, e, f, g, h])
}

/// # Safety
///
/// `request` is the start of `union bpf_attr` for `command`, and each address in it is valid for
/// what the kernel reads there.
unsafe fn call(command: libc::c_long, request: &[u64]) -> io::Result<libc::c_long> {
    let (address, len) = (request.as_ptr(), size_of_val(request));
    // SAFETY: the kernel is given the request's size, and the caller vouches for the rest.
    Ok(Errno::result(unsafe {
        libc::syscall(libc::SYS_bpf, command, address, len)
    })?)
}

/// # Safety
///
/// As for [`call`], and `command` returns a new descriptor.
unsafe fn open(command: libc::c_long, request: &[u64]) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the request. The descriptor is new, so nothing else owns it.
    unsafe { call(command, request).map(|fd| OwnedFd::from_raw_fd(fd as RawFd)) }
}

/// Opens the object that is pinned at `path` in a BPF file system.
pub fn open_pinned(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the request is the address of a string that outlives the call, and no flags.
    unsafe { open(OBJ_GET, &[path.as_ptr() as u64, 0]) }
}

/// Where a program runs.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Hook {
    /// In the link's driver. With `fragments`, frames may be longer than a page.
    Xdp { fragments: bool },
    /// Before the link's qdisc (tcx, since Linux 6.6).
    Egress,
}

/// Loads a program, and runs it on a link of the calling thread's namespace until the result is dropped.
pub(crate) fn attach(program: &Assembler, hook: Hook, ifindex: u32) -> io::Result<OwnedFd> {
    const ATTACH_XDP: u32 = 37;
    const ATTACH_TCX_EGRESS: u32 = 47;
    const IN_DRIVER: u32 = 1 << 2;
    const FIRST: u32 = 1 << 3;
    let program = load(program, hook)?;
    let place = match hook {
        Hook::Xdp { .. } => pair(ATTACH_XDP, IN_DRIVER),
        Hook::Egress => pair(ATTACH_TCX_EGRESS, FIRST),
    };
    // SAFETY: the request holds no address.
    unsafe {
        open(
            LINK_CREATE,
            &[pair(program.as_raw_fd() as u32, ifindex), place],
        )
    }
}

/// As [`attach`], with a second descriptor, whose closing stops the program at once: frames then
/// get the verdict `otherwise`. Taking a program off its link waits for the kernel's RTNL lock.
pub(crate) fn attach_with_switch(
    program: &Assembler,
    hook: Hook,
    ifindex: u32,
    otherwise: i32,
) -> io::Result<(OwnedFd, OwnedFd)> {
    const PROG_ARRAY: u32 = 3;
    const TAIL_CALL: i32 = 12;
    // The kernel empties such a map when its last descriptor is closed.
    let switch = Map::<4>::create(PROG_ARRAY, 1, 0)?;
    let program = load(program, hook)?;
    switch.insert(&[0; 4], program.as_raw_fd() as u32)?;
    let mut front = Assembler::default();
    front
        .set_map(R2, &switch)
        .set(R3, 0)
        .call(TAIL_CALL)
        .exit(otherwise);
    Ok((attach(&front, hook, ifindex)?, switch.0))
}

fn load(program: &Assembler, hook: Hook) -> io::Result<OwnedFd> {
    const SCHED_CLS: u32 = 3;
    const XDP: u32 = 6;
    const HAS_FRAGS: u32 = 1 << 5;
    let (kind, load_flags) = match hook {
        Hook::Xdp { fragments } => (XDP, HAS_FRAGS * u32::from(fragments)),
        Hook::Egress => (SCHED_CLS, 0),
    };
    let code = program.finish()?;
    let request = [
        pair(kind, code.len() as u32),
        code.as_ptr() as u64,
        c"Apache-2.0".as_ptr() as u64,
        // No log.
        0,
        0,
        pair(0, load_flags),
        // Its name, as `bpftool net` shows it.
        u64::from_ne_bytes(*b"srv6d\0\0\0"),
    ];
    // SAFETY: the request holds the addresses of the instructions, with their count, and of a string.
    unsafe { open(PROG_LOAD, &request) }
}

/// A map from keys of `K` bytes to 32-bit values.
#[derive(Debug)]
pub(crate) struct Map<const K: usize>(OwnedFd);

impl<const K: usize> Map<K> {
    fn create(kind: u32, entries: u32, flags: u32) -> io::Result<Self> {
        let request = [pair(kind, K as u32), pair(4, entries), pair(flags, 0)];
        // SAFETY: the request holds no address.
        unsafe { open(MAP_CREATE, &request) }.map(Self)
    }

    /// Finds the longest prefix. A key is a 32-bit count of bits, and then the bits.
    pub fn of_prefixes() -> io::Result<Self> {
        const LPM_TRIE: u32 = 11;
        const NO_PREALLOC: u32 = 1;
        Self::create(LPM_TRIE, 1 << 20, NO_PREALLOC)
    }

    /// The XDP socket of each queue.
    pub fn of_sockets(queues: u32) -> io::Result<Self> {
        const XSKMAP: u32 = 17;
        Self::create(XSKMAP, queues, 0)
    }

    pub fn insert(&self, key: &[u8; K], value: u32) -> io::Result<()> {
        let map = pair(self.0.as_raw_fd() as u32, 0);
        let request = [map, key.as_ptr() as u64, &raw const value as u64];
        // SAFETY: the key and the value have the sizes that the map was made with.
        unsafe { call(MAP_UPDATE_ELEM, &request) }.map(drop)
    }

    pub fn remove(&self, key: &[u8; K]) -> io::Result<()> {
        let request = [pair(self.0.as_raw_fd() as u32, 0), key.as_ptr() as u64];
        // SAFETY: the key has the size that the map was made with.
        unsafe { call(MAP_DELETE_ELEM, &request) }.map(drop)
    }
}

impl<const K: usize> AsFd for Map<K> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
