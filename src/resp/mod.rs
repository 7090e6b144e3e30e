//! The Redis protocol, as pure functions over bytes.
//!
//! The data path only needs to know where a frame ends, so the scanners build nothing and the
//! original bytes are forwarded. [`Value`] is for everything off the hot path.

#[cfg(any(test, fuzzing))]
pub mod cuts;
mod inline;
mod reply;
mod request;
mod value;
pub mod write;

pub use inline::split as split_inline;
pub use reply::{Elements, ReplyScanner, bulk, elements, is_error, number};
pub use request::{Args, Limits, RequestScanner};
pub use value::{Info, Value};

/// The protocol version that a connection speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn version(self) -> u8 {
        if self == Protocol::Resp3 { 3 } else { 2 }
    }
}

/// Bytes that are not RESP. The wording is Redis's, since clients match on it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    ExpectedBulk(u8),
    #[error("expected CRLF after a bulk string")]
    Terminator,
    #[error("too big inline request")]
    InlineTooBig,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("the request is larger than the limit of {0} bytes")]
    TooBig(usize),
    #[error("unknown reply type '{}'", .0.escape_ascii())]
    ReplyType(u8),
    #[error("the reply is truncated or nested too deeply")]
    Shape,
}

/// Parses an integer as strictly as Redis does: no `+`, spaces or leading zeros.
pub fn integer(text: &[u8]) -> Option<i64> {
    match text {
        [digit @ b'0'..=b'9'] => Some((digit - b'0').into()),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// What follows a type byte that announces a length.
enum Length {
    /// The length, and the position after its CRLF.
    Is(i64, usize),
    Incomplete,
    Invalid,
}

/// Reads the length whose first digit is at `start`.
#[inline(always)]
fn length(buf: &[u8], start: usize) -> Length {
    // Nearly every length has one to three digits, and more bytes behind it.
    let rest = buf.get(start..).unwrap_or_default();
    if let Some(&[a, b, c, d, e]) = rest.first_chunk() {
        let [x, y, z] = [a, b, c].map(|byte| i64::from(byte.wrapping_sub(b'0')));
        if b == b'\r' {
            if c == b'\n' && x < 10 {
                return Length::Is(x, start + 3);
            }
        } else if (1..10).contains(&x) && y < 10 {
            if [c, d] == *b"\r\n" {
                return Length::Is(x * 10 + y, start + 4);
            } else if [d, e] == *b"\r\n" && z < 10 {
                return Length::Is(x * 100 + y * 10 + z, start + 5);
            }
        }
    }
    any_length(rest, start)
}

#[inline(never)]
fn any_length(rest: &[u8], start: usize) -> Length {
    const LONGEST: usize = "-9223372036854775808\r\n".len();
    let Some(end) = rest.iter().take(LONGEST).position(|&byte| byte == b'\n') else {
        return if rest.len() < LONGEST { Length::Incomplete } else { Length::Invalid };
    };
    match rest[..end].strip_suffix(b"\r").and_then(integer) {
        Some(length) => Length::Is(length, start + end + 1),
        None => Length::Invalid,
    }
}
