//! Finds the end of a reply by counting the values still owed, so depth costs no stack.

use super::{Length, ProtocolError, length};

/// A scanner for one stream of RESP2 or RESP3 replies.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplyScanner {
    /// Where the next value starts.
    at: usize,
    /// Values owed after that one.
    owed: u64,
    /// How far an unfinished line has been searched for its end.
    searched: usize,
    wanted: usize,
}

impl ReplyScanner {
    /// A length that the unfinished reply has declared it will reach.
    pub fn wanted(&self) -> usize {
        self.wanted
    }

    /// The length of the reply at the start of `buf`.
    ///
    /// After `None`, call again with the same bytes and more.
    #[inline(always)]
    pub fn scan(&mut self, buf: &[u8]) -> Result<Option<usize>, ProtocolError> {
        let (mut at, mut owed) = (self.at, self.owed);
        while let Some(&kind) = buf.get(at) {
            let (next, children) = match kind {
                b'$' | b'=' | b'!' => match length(buf, at + 1) {
                    Length::Is(-1, next) => (next, 0),
                    Length::Is(size @ 0.., next) => match next.checked_add(size as usize + 2) {
                        Some(end) if end <= buf.len() => (end, 0),
                        end => {
                            self.wanted = end.unwrap_or(0);
                            break;
                        }
                    },
                    Length::Incomplete => break,
                    _ => return Err(ProtocolError::BulkLength),
                },
                b'*' | b'~' | b'>' | b'%' | b'|' => match length(buf, at + 1) {
                    Length::Is(count @ -1.., next) => (next, children(kind, count.max(0) as u64)),
                    Length::Incomplete => break,
                    _ => return Err(ProtocolError::ArrayLength),
                },
                b':' if buf.get(at + 3) == Some(&b'\n')
                    && buf[at + 1].is_ascii_digit()
                    && buf[at + 2] == b'\r' =>
                {
                    (at + 4, 0)
                }
                b'+' if buf[at..].starts_with(b"+OK\r\n") => (at + 5, 0),
                b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => {
                    let from = self.searched.clamp(at, buf.len());
                    let Some(end) = memchr::memchr(b'\n', &buf[from..]) else {
                        self.searched = buf.len();
                        break;
                    };
                    (from + end + 1, 0)
                }
                other => return Err(ProtocolError::ReplyType(other)),
            };
            at = next;
            match owed.saturating_add(children).checked_sub(1) {
                Some(rest) => owed = rest,
                None => {
                    *self = Self::default();
                    return Ok(Some(at));
                }
            }
        }
        (self.at, self.owed) = (at, owed);
        Ok(None)
    }
}

fn children(kind: u8, count: u64) -> u64 {
    match kind {
        b'%' => count * 2,
        // An attribute is followed by the value that it describes.
        b'|' => count * 2 + 1,
        _ => count,
    }
}

/// The still encoded elements of a whole array, set, push or map; `None` for any other reply.
pub fn elements(reply: &[u8]) -> Option<Elements<'_>> {
    match (reply.first()?, length(reply, 1)) {
        (b'*' | b'~' | b'>' | b'%', Length::Is(0.., start)) => Some(Elements(&reply[start..])),
        _ => None,
    }
}

/// See [`elements`].
#[derive(Clone, Debug, Default)]
pub struct Elements<'a>(&'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let end = ReplyScanner::default().scan(self.0).ok()??;
        let (element, rest) = self.0.split_at(end);
        self.0 = rest;
        Some(element)
    }
}

/// The contents of a whole bulk string; `None` for any other reply.
pub fn bulk(reply: &[u8]) -> Option<&[u8]> {
    match (reply.first()?, length(reply, 1)) {
        (b'$', Length::Is(size @ 0.., start)) => reply.get(start..)?.get(..size as usize),
        _ => None,
    }
}

/// The value of a whole integer reply; `None` for any other reply.
pub fn number(reply: &[u8]) -> Option<i64> {
    match (reply.first()?, length(reply, 1)) {
        (b':', Length::Is(value, _)) => Some(value),
        _ => None,
    }
}

/// Whether a whole reply is an error.
#[inline]
pub fn is_error(reply: &[u8]) -> bool {
    matches!(reply.first(), Some(b'-' | b'!'))
}
