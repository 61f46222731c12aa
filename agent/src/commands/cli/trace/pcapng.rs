//! Traced packets as pcapng (draft-ietf-opsawg-pcapng), in this machine's byte order.

use crate::servers::api::pb;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const ENHANCED_PACKET: u32 = 6;
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const LINKTYPE_ETHERNET: u16 = 1;

const OPT_COMMENT: u16 = 1;
const SHB_USERAPPL: u16 = 4;
const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const EPB_FLAGS: u16 = 2;
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

pub fn header() -> Vec<u8> {
    let mut fields = BYTE_ORDER_MAGIC.to_ne_bytes().to_vec();
    // Version 1.0, and a section of unknown length.
    fields.extend([1_u16, 0].into_iter().flat_map(u16::to_ne_bytes));
    fields.extend((-1_i64).to_ne_bytes());
    let program = concat!("srv6d ", env!("CARGO_PKG_VERSION"));
    block(
        SECTION_HEADER,
        fields,
        &[(SHB_USERAPPL, program.as_bytes())],
    )
}

/// The interfaces that have been described so far.
#[derive(Default)]
pub struct Capture(Vec<String>);

impl Capture {
    /// The frame that arrived, with its steps as a comment, and then those that it caused.
    pub fn blocks(&mut self, number: u32, traced: &pb::TracedPacket) -> Vec<u8> {
        let steps = traced.steps.iter();
        let steps = Vec::from_iter(steps.map(|it| format!("{}: {}", it.stage, it.detail)));
        let story = format!("packet {number}: {}", steps.join("; "));
        let cause = format!("caused by packet {number}");
        let received = traced.received.iter().map(|frame| (frame, INBOUND, &story));
        let sent = traced.sent.iter().map(|frame| (frame, OUTBOUND, &cause));

        let mut out = Vec::new();
        for (frame, direction, comment) in received.chain(sent) {
            let (time, length) = (traced.time_nanoseconds, frame.data.len() as u32);
            let interface = self.interface(&frame.interface, &mut out);
            let words = [interface, (time >> 32) as u32, time as u32, length, length];
            let mut fields = Vec::from_iter(words.into_iter().flat_map(u32::to_ne_bytes));
            fields.extend(&frame.data);
            let comment = &comment[..comment.floor_char_boundary(u16::MAX.into())];
            let flags = direction.to_ne_bytes();
            let options = [(OPT_COMMENT, comment.as_bytes()), (EPB_FLAGS, &flags)];
            out.extend(block(ENHANCED_PACKET, fields, &options));
        }
        out
    }

    /// The interface's number. It is described in `out` the first time.
    fn interface(&mut self, name: &str, out: &mut Vec<u8>) -> u32 {
        let known = self.0.iter().position(|known| known == name);
        known.unwrap_or_else(|| {
            let mut fields = LINKTYPE_ETHERNET.to_ne_bytes().to_vec();
            // Reserved, and no limit on the length of a frame.
            fields.extend([0; 6]);
            let options = [(IF_NAME, name.as_bytes()), (IF_TSRESOL, &[9])];
            out.extend(block(INTERFACE_DESCRIPTION, fields, &options));
            self.0.push(name.to_owned());
            self.0.len() - 1
        }) as u32
    }
}

fn block(kind: u32, mut body: Vec<u8>, options: &[(u16, &[u8])]) -> Vec<u8> {
    const END: (u16, &[u8]) = (0, &[]);
    for (code, value) in options.iter().chain([&END]) {
        body.resize(body.len().next_multiple_of(4), 0);
        body.extend(
            [*code, value.len() as u16]
                .into_iter()
                .flat_map(u16::to_ne_bytes),
        );
        body.extend(*value);
    }
    let length = (body.len() as u32 + 12).to_ne_bytes();
    [&kind.to_ne_bytes(), &length, &body[..], &length].concat()
}
