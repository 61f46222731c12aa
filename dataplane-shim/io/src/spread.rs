//! Chooses a frame's worker by its innermost flow.
//!
//! The kernel's own hash does not look into an Ethernet line, so all of one would go to one worker.
//! This is classic BPF, which needs no privilege. It adds up addresses and ports, so both directions
//! of a connection meet, and it leaves the ports out for fragments. A frame that ends too early goes
//! to the group's first socket.

use std::io;

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_JSET,
    BPF_LD, BPF_LDX, BPF_MEM, BPF_MISC, BPF_MOD, BPF_MUL, BPF_RET, BPF_RSH, BPF_ST, BPF_W, BPF_X,
    BPF_XOR,
};

use crate::bpf::assembler::distance;

const A_TO_X: u32 = BPF_MISC;
const RETURN_A: u32 = BPF_RET | 0x10;

// The program's memory.
const SUM: u32 = 0;
/// The ethertype or the protocol of what comes next.
const NEXT: u32 = 1;
/// Where that begins. X holds it too, whenever X is not needed for a sum.
const AT: u32 = 2;
const LABEL: u32 = 3;

#[derive(Default)]
struct Program {
    code: Vec<libc::sock_filter>,
    labels: Vec<(&'static str, usize)>,
    /// With whether it is taken when its test holds.
    jumps: Vec<(&'static str, usize, bool)>,
}

impl Program {
    fn op(&mut self, code: u32, k: u32) -> &mut Self {
        let (code, jt, jf) = (code as u16, 0, 0);
        self.code.push(libc::sock_filter { code, jt, jf, k });
        self
    }

    fn label(&mut self, name: &'static str) -> &mut Self {
        self.labels.push((name, self.code.len()));
        self
    }

    fn branch(&mut self, test: u32, k: u32, holds: bool, label: &'static str) -> &mut Self {
        self.jumps.push((label, self.code.len(), holds));
        self.op(BPF_JMP | test, k)
    }

    fn when(&mut self, value: u32, label: &'static str) -> &mut Self {
        self.branch(BPF_JEQ, value, true, label)
    }

    fn unless(&mut self, value: u32, label: &'static str) -> &mut Self {
        self.branch(BPF_JEQ, value, false, label)
    }

    fn jump(&mut self, label: &'static str) -> &mut Self {
        self.branch(BPF_JSET, 0, false, label)
    }

    fn field(&mut self, size: u32, at: u32) -> &mut Self {
        self.op(BPF_LD | BPF_IND | size, at)
    }

    fn recall(&mut self, cell: u32) -> &mut Self {
        self.op(BPF_LD | BPF_MEM, cell)
    }

    fn clear(&mut self, cell: u32) -> &mut Self {
        self.op(BPF_LD | BPF_IMM, 0).op(BPF_ST, cell)
    }

    fn add_to_sum(&mut self) -> &mut Self {
        self.op(BPF_LDX | BPF_MEM, SUM)
            .op(BPF_ALU | BPF_ADD | BPF_X, 0)
            .op(BPF_ST, SUM)
            .op(BPF_LDX | BPF_MEM, AT)
    }

    /// Moves on by A times `unit`, and `fixed` more.
    fn skip(&mut self, unit: u32, fixed: u32) -> &mut Self {
        self.op(BPF_ALU | BPF_MUL, unit)
            .op(BPF_ALU | BPF_ADD, fixed)
            .op(BPF_ALU | BPF_ADD | BPF_X, 0)
            .op(BPF_ST, AT)
            .op(A_TO_X, 0)
    }

    /// From an ethertype in A, through up to two tags and an IP header, to its protocol in A.
    fn layer(&mut self) -> &mut Self {
        for _ in 0..2 {
            self.when(0x8100, "tag")
                .unless(0x88a8, "untagged")
                .label("tag");
            self.field(BPF_H, 2)
                .op(BPF_ST, NEXT)
                .skip(0, 4)
                .recall(NEXT);
        }
        self.label("untagged")
            .when(0x86dd, "ipv6")
            .unless(0x0800, "other");

        self.label("ipv4").clear(SUM).clear(LABEL);
        self.field(BPF_W, 12)
            .add_to_sum()
            .field(BPF_W, 16)
            .add_to_sum();
        self.field(BPF_H, 6).branch(BPF_JSET, 0x3fff, true, "other");
        self.field(BPF_B, 9).op(BPF_ST, NEXT);
        self.field(BPF_B, 0)
            .op(BPF_ALU | BPF_AND, 0xf)
            .skip(4, 0)
            .jump("payload");

        self.label("ipv6").clear(SUM);
        for at in (8..40).step_by(4) {
            self.field(BPF_W, at).add_to_sum();
        }
        self.field(BPF_W, 0)
            .op(BPF_ALU | BPF_AND, 0xf_ffff)
            .op(BPF_ST, LABEL);
        self.field(BPF_B, 6).op(BPF_ST, NEXT).skip(0, 40);
        self.recall(NEXT).unless(43, "payload");
        self.field(BPF_B, 0)
            .op(BPF_ST, NEXT)
            .field(BPF_B, 1)
            .skip(8, 8);

        self.label("payload").recall(NEXT);
        self.when(6, "ports").when(17, "ports").when(132, "ports")
    }
}

/// Returns the position of one of the `workers` sockets from `first` on. The data begins behind the
/// Ethernet header and its first tag.
pub(crate) fn program(first: u32, workers: u32) -> io::Result<Vec<libc::sock_filter>> {
    let mut it = Program::default();
    if workers == 1 {
        it.op(BPF_RET, first);
        return Ok(it.code);
    }
    it.clear(SUM).clear(LABEL).clear(AT).op(A_TO_X, 0);
    it.op(
        BPF_LD | BPF_ABS,
        (libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL) as u32,
    );
    it.layer()
        .when(4, "ipv4")
        .when(41, "ipv6")
        .unless(143, "other");
    it.field(BPF_H, 12)
        .op(BPF_ST, NEXT)
        .skip(0, 14)
        .recall(NEXT);
    it.layer();
    it.label("other").recall(LABEL).jump("last");
    it.label("ports")
        .field(BPF_H, 0)
        .add_to_sum()
        .field(BPF_H, 2);
    it.label("last").add_to_sum();
    // Each bit of the sum must reach the low ones of the result.
    for _ in 0..2 {
        it.op(A_TO_X, 0)
            .op(BPF_ALU | BPF_RSH, 16)
            .op(BPF_ALU | BPF_XOR | BPF_X, 0);
        it.op(BPF_ALU | BPF_MUL, 0x9e37_79b1);
    }
    it.op(BPF_ALU | BPF_RSH, 16).op(BPF_ALU | BPF_MOD, workers);
    it.op(BPF_ALU | BPF_ADD, first).op(RETURN_A, 0);

    for &(label, from, holds) in &it.jumps {
        let jump = &mut it.code[from];
        *(if holds { &mut jump.jt } else { &mut jump.jf }) = distance(&it.labels, label, from)?;
    }
    Ok(it.code)
}
