//! Finds the end and the arguments of a request, resuming where the last call stopped.

use super::{Length, ProtocolError, inline, length, write};

/// Redis's own limit for a request that is typed as one line.
const MAX_INLINE: usize = 64 * 1024;

/// How large a request may be.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub bytes: usize,
}

impl Limits {
    /// For frames that keyway has scanned before, or built itself.
    pub const NONE: Limits = Limits { bytes: u32::MAX as usize };
}

#[derive(Clone, Copy, Debug)]
struct Span {
    start: u32,
    end: u32,
}

/// A scanner for one stream of requests.
#[derive(Debug, Default)]
pub struct RequestScanner {
    /// How far the unfinished request has been scanned; zero between requests.
    scanned: usize,
    /// Arguments still to come.
    missing: usize,
    wanted: usize,
    spans: Vec<Span>,
    /// The last inline request as an array, so that nodes only ever see that form.
    rewritten: Vec<u8>,
}

impl RequestScanner {
    /// Scans the request at the start of `buf` and returns its length and arguments.
    ///
    /// After `None`, call again with the same bytes and more. An empty request has no arguments.
    #[inline(always)]
    pub fn scan<'a>(
        &'a mut self,
        buf: &'a [u8],
        limits: Limits,
    ) -> Result<Option<(usize, Args<'a>)>, ProtocolError> {
        // Both forms end in one place, which keeps the arguments in registers.
        let found = match buf.first() {
            None => None,
            Some(b'*') => {
                self.scan_array(buf, limits.bytes.min(Limits::NONE.bytes))?.map(|len| (len, &buf[..len]))
            }
            Some(_) => self.scan_inline(buf, limits)?.map(|len| (len, &self.rewritten[..])),
        };
        Ok(found.map(|(len, frame)| (len, Args { frame, spans: &self.spans })))
    }

    /// The arguments of a frame that is known to be one whole request.
    pub fn split<'a>(&'a mut self, frame: &'a [u8]) -> Args<'a> {
        self.scanned = 0;
        let whole = matches!(self.scan_array(frame, Limits::NONE.bytes), Ok(Some(_)));
        debug_assert!(whole, "not a whole request");
        Args { frame, spans: &self.spans }
    }

    /// Whether a request has been begun and not finished.
    pub fn is_midway(&self) -> bool {
        self.scanned != 0
    }

    /// A length that the unfinished request has declared it will reach.
    pub fn wanted(&self) -> usize {
        if self.is_midway() { self.wanted } else { 0 }
    }

    /// Forgets an unfinished request, and the memory that an unusually long one needed.
    pub fn reset(&mut self) {
        self.scanned = 0;
        self.spans.clear();
        self.spans.shrink_to(1024);
    }

    #[inline(always)]
    fn scan_array(&mut self, buf: &[u8], limit: usize) -> Result<Option<usize>, ProtocolError> {
        let (mut at, mut missing) = (self.scanned, self.missing);
        if at == 0 {
            (missing, at) = match length(buf, 1) {
                Length::Is(count, next) if count <= i64::from(i32::MAX) => (count.max(0) as usize, next),
                Length::Incomplete => return Ok(None),
                _ => return Err(ProtocolError::ArrayLength),
            };
            self.spans.clear();
            self.wanted = 0;
        }
        while missing > 0 {
            let (size, start) = match buf.get(at) {
                None => break,
                Some(b'$') => match length(buf, at + 1) {
                    Length::Is(size, next) if (0..=limit as i64).contains(&size) => (size as usize, next),
                    Length::Incomplete => break,
                    _ => return Err(ProtocolError::BulkLength),
                },
                Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
            };
            let end = start + size;
            if end + 2 > limit {
                return Err(ProtocolError::TooBig(limit));
            }
            match buf.get(end..end + 2) {
                Some(b"\r\n") => {}
                Some(_) => return Err(ProtocolError::Terminator),
                None => {
                    self.wanted = end + 2;
                    break;
                }
            }
            self.spans.push(Span { start: start as u32, end: end as u32 });
            at = end + 2;
            missing -= 1;
        }
        self.missing = missing;
        self.scanned = if missing == 0 { 0 } else { at };
        Ok((missing == 0).then_some(at))
    }

    #[cold]
    fn scan_inline(&mut self, buf: &[u8], limits: Limits) -> Result<Option<usize>, ProtocolError> {
        let longest = MAX_INLINE.min(limits.bytes);
        let window = &buf[..buf.len().min(longest)];
        let from = self.scanned.min(window.len());
        let Some(end) = memchr::memchr(b'\n', &window[from..]).map(|at| from + at) else {
            self.scanned = window.len();
            return if window.len() < longest { Ok(None) } else { Err(ProtocolError::InlineTooBig) };
        };
        let words = inline::split(&buf[..end])?;
        let mut frame = Vec::new();
        write::command(&mut frame, &words);
        self.split(&frame);
        self.rewritten = frame;
        Ok(Some(end + 1))
    }
}

/// The arguments of one request, the command's name first.
#[derive(Clone, Copy, Debug)]
pub struct Args<'a> {
    frame: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    /// The whole request as a RESP array.
    #[inline]
    pub fn frame(&self) -> &'a [u8] {
        self.frame
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at `index`. Past the last it is empty, so no request can cause a panic here.
    #[inline]
    pub fn get(&self, index: usize) -> &'a [u8] {
        self.spans.get(index).map_or(&[], |span| &self.frame[span.start as usize..span.end as usize])
    }

    /// Whether the argument at `index` is `word` to Redis, which ignores letter case and stops at a NUL.
    pub fn is(&self, index: usize, word: &str) -> bool {
        let (start, rest) = self.get(index).split_at_checked(word.len()).unwrap_or_default();
        start.eq_ignore_ascii_case(word.as_bytes()) && rest.first().is_none_or(|&byte| byte == 0)
    }

    /// The arguments from `first` on.
    pub fn from(&self, first: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        let args = *self;
        (first.min(args.len())..args.len()).map(move |index| args.get(index))
    }

    /// `count` arguments from `first` on, still encoded. The name cannot be among them.
    #[inline]
    pub fn encoded(&self, first: usize, count: usize) -> &'a [u8] {
        let after = |index: usize| self.spans[index].end as usize + 2;
        &self.frame[after(first - 1)..after(first + count - 1)]
    }
}
