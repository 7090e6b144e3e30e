//! Reads a node's `MONITOR`, at a bounded cost to the node.
//!
//! A line reads `+1700000000.123456 [0 10.0.0.7:52114] "SET" "k" "v"`. A script's calls follow its own
//! line with `lua` for the client.

use std::time::Duration;

use tokio::time::Instant;

use crate::net::{Connection, NodeError};
use crate::resp;

/// A node buffers all that its monitor has not read, and a full node would evict keys to do so. So
/// a link that stays this far behind, for this many bytes, is closed, and the node gets a rest.
const MAX_LAG: Duration = Duration::from_millis(200);
const MAX_LATE_BYTES: usize = 1 << 20;
pub const REST: Duration = Duration::from_millis(200);
/// Keys come before values, and after a script's text. The rest of a longer line is skipped.
pub const MAX_LINE: usize = 1 << 20;

/// Why not all of a node's traffic was seen.
#[derive(Debug)]
pub enum Gap {
    TooBusy,
    Failed(NodeError),
}

/// Every request that the node runs after this returns is seen.
pub async fn start(mut link: Connection) -> Result<Connection, NodeError> {
    link.call(&["MONITOR"]).await?;
    Ok(link)
}

/// Hands the link's bytes to `read`, which returns the node's clock on the latest line.
pub async fn follow(mut link: Connection, mut read: impl FnMut(&[u8]) -> Option<Duration>) -> Gap {
    let (mut lag, start) = (Lag::default(), Instant::now());
    loop {
        let bytes = match link.raw().await {
            Ok(bytes) => bytes,
            Err(error) => return Gap::Failed(error),
        };
        let line_time = read(&bytes);
        if !lag.keeps_up(start.elapsed(), line_time, bytes.len()) {
            return Gap::TooBusy;
        }
        // The last copies of a move, for which requests are held, share this thread.
        tokio::task::yield_now().await;
    }
}

/// The start of a line whose end has yet to come.
#[derive(Default)]
pub struct Lines(Vec<u8>);

impl Lines {
    /// Reads the next bytes, which may end anywhere.
    pub fn read(&mut self, bytes: &[u8], mut each: impl FnMut(Line)) {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.0.extend_from_slice(&piece[..piece.len().min(MAX_LINE - self.0.len())]);
            if piece.ends_with(b"\n") {
                Line::parse(&self.0).into_iter().for_each(&mut each);
                self.0.clear();
            }
        }
    }
}

pub struct Line<'a> {
    pub time: Duration,
    pub db: u32,
    pub client: &'a [u8],
    /// The arguments, still in quotes.
    pub text: &'a [u8],
}

impl Line<'_> {
    fn parse(line: &[u8]) -> Option<Line<'_>> {
        let text_start = memchr::memmem::find(line, b"] \"")?;
        let (head, text) = (str::from_utf8(&line[..text_start]).ok()?, &line[text_start + 2..]);
        let (time, source) = head.strip_prefix('+')?.split_once(" [")?;
        let (db, client) = source.split_once(' ')?;
        let time = Duration::try_from_secs_f64(time.parse().ok()?).ok()?;
        Some(Line { time, db: db.parse().ok()?, client: client.as_bytes(), text })
    }

    pub fn args(&self) -> Vec<Vec<u8>> {
        // A line that was cut short ends within quotes; the space disarms a dangling backslash.
        let mended = |_| resp::split_inline(&[self.text, b" \""].concat());
        resp::split_inline(self.text).or_else(mended).unwrap_or_default()
    }
}

/// Tells from the lines' timestamps how far behind the reader is, whatever the node's clock says.
#[derive(Default)]
struct Lag {
    /// The least that the reader's clock has been ahead of a line's, in seconds.
    best_offset: Option<f64>,
    late_bytes: usize,
}

impl Lag {
    fn keeps_up(&mut self, now: Duration, line_time: Option<Duration>, bytes: usize) -> bool {
        let Some(line_time) = line_time else { return true };
        let offset = now.as_secs_f64() - line_time.as_secs_f64();
        let best = self.best_offset.map_or(offset, |best| best.min(offset));
        self.best_offset = Some(best);
        self.late_bytes = if offset - best > MAX_LAG.as_secs_f64() { self.late_bytes + bytes } else { 0 };
        self.late_bytes <= MAX_LATE_BYTES
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{Lag, MAX_LATE_BYTES};

    #[test]
    fn only_a_large_backlog_ends_a_link() {
        let mut lag = Lag::default();
        let mut read = |now: u64, written: u64, bytes| {
            lag.keeps_up(Duration::from_secs(now), Some(Duration::from_secs(1_700_000_000 + written)), bytes)
        };
        assert!(read(0, 0, 2 * MAX_LATE_BYTES), "much, but on time");
        assert!(read(5, 1, MAX_LATE_BYTES), "late, but little");
        assert!(read(6, 6, 1), "caught up");
        assert!(read(8, 7, MAX_LATE_BYTES));
        assert!(!read(9, 7, 1));
    }
}
