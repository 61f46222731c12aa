//! Lets clients that are built on gRPC's C core, such as Python's, use the Unix socket as they are.
//!
//! They send the socket's path as the `:authority`, with `%2F` for each slash, and the HTTP/2
//! library resets such a request as malformed. The authority means nothing here, so its odd bytes
//! are overwritten as they arrive. No length changes, so the rest of the stream is not disturbed.

/// RFC 9113, sections 3.4, 4.1 and 6.2.
const PREFACE_LENGTH: usize = 24;
const FRAME_HEADER_LENGTH: usize = 9;
const HEADERS: u8 = 1;
/// The field's name as those clients write it: a literal, with no Huffman code (RFC 7541, 5.2).
const NAME: &[u8] = b"\x0a:authority";
/// A length of this much goes on in the next byte (RFC 7541, 5.1).
const LONG: u8 = 0x7f;

/// Follows the frames of one connection.
pub struct Mender {
    /// As much of the next frame's header as has come.
    header: Vec<u8>,
    /// How much of the present frame is still to come.
    left: usize,
    /// `None` unless that is a HEADERS frame.
    field: Option<Field>,
}

#[derive(Clone, Copy)]
enum Field {
    /// How much of the name has matched.
    Name(usize),
    Length,
    LongLength,
    /// How much of it is still to come.
    Value(usize),
}

impl Default for Mender {
    fn default() -> Self {
        Self {
            header: Vec::new(),
            left: PREFACE_LENGTH,
            field: None,
        }
    }
}

impl Mender {
    /// Takes the next bytes from the client.
    pub fn mend(&mut self, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let wanted = match self.left {
                0 => FRAME_HEADER_LENGTH - self.header.len(),
                left => left,
            };
            let (part, rest) = bytes.split_at_mut(wanted.min(bytes.len()));
            if self.left > 0 {
                self.left -= part.len();
                self.field = (self.field).map(|field| part.iter_mut().fold(field, Field::next));
            } else {
                self.header.extend_from_slice(part);
                if let [high, middle, low, kind, _, _, _, _, _] = self.header[..] {
                    self.left = u32::from_be_bytes([0, high, middle, low]) as usize;
                    self.field = (kind == HEADERS).then_some(Field::Name(0));
                    self.header.clear();
                }
            }
            bytes = rest;
        }
    }
}

impl Field {
    fn next(self, byte: &mut u8) -> Self {
        match (self, *byte) {
            (Self::Name(matched), found) if NAME.get(matched) == Some(&found) => {
                match matched + 1 == NAME.len() {
                    true => Self::Length,
                    false => Self::Name(matched + 1),
                }
            }
            (Self::Length, LONG) => Self::LongLength,
            (Self::Length, length @ ..LONG) => Self::Value(length.into()),
            (Self::LongLength, more @ ..=LONG) => Self::Value(usize::from(LONG + more)),
            (Self::Value(left @ 1..), found) => {
                if !found.is_ascii_alphanumeric() {
                    *byte = b'-';
                }
                Self::Value(left - 1)
            }
            (_, found) => Self::Name(usize::from(found == NAME[0])),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The same bytes in a DATA frame, a HEADERS frame and a DATA frame again.
    fn stream(in_data: &str, in_headers: &str) -> Vec<u8> {
        let frame = |kind, authority: &str| {
            let length = match authority.len() as u8 {
                short @ ..LONG => vec![short],
                long => vec![LONG, long - LONG],
            };
            let block = [
                b"\x0a\x40",
                NAME,
                &length,
                authority.as_bytes(),
                b"\x40\x01%",
            ]
            .concat();
            [&[0, 0, block.len() as u8, kind, 0, 0, 0, 0, 1], &block[..]].concat()
        };
        let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        [
            preface,
            frame(0, in_data),
            frame(HEADERS, in_headers),
            frame(0, in_data),
        ]
        .concat()
    }

    proptest! {
        #[test]
        fn only_the_authority_changes_however_the_stream_is_cut(
            path in "[a-z%]{0,200}",
            size in 1_usize..700,
        ) {
            let (mut bytes, mut mender) = (stream(&path, &path), Mender::default());
            bytes.chunks_mut(size).for_each(|part| mender.mend(part));
            prop_assert_eq!(bytes, stream(&path, &path.replace('%', "-")));
        }
    }
}
