//! End.BPF: Linux's End, followed by a program.

use std::path::Path;

use ipnet::Ipv6Net;

use super::syntax::Syntax;
use super::{Definition, Seg6Local};
use crate::Behavior;
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, SidBuilder};
use crate::netlink::seg6::{Action, Argument};

pub(super) const END_BPF: Syntax = Syntax::new("End.BPF", &["program"], |keys| {
    let program = keys.path(keys.required("program"))?;
    Some(Behavior::EndBpf { program })
});

pub(super) struct EndBpf<'a>(pub &'a Path);

impl Definition for EndBpf<'_> {
    fn compile(&self, _: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        super::only_in_linux("End.BPF")
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        Some(self)
    }
}

impl Seg6Local for EndBpf<'_> {
    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String> {
        let path = self.0;
        let fd = kernel.keep_open(|| packet_io::open_pinned(path));
        let fd =
            fd.map_err(|why| format!("cannot open the BPF program {}: {why}", path.display()))?;
        let program = Argument::Program {
            fd: fd as u32,
            // The kernel keeps up to 256 bytes.
            name: path.to_string_lossy().chars().take(63).collect(),
        };
        Ok(Actions::one(Action::Bpf, program))
    }
}
