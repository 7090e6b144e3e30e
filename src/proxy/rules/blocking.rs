//! Reads and rewrites the arguments of blocking commands, so that one can be sent again.

use std::time::Duration;

use crate::command::Timeout;
use crate::resp::{Args, bulk, elements, integer, write};

/// Redis looks for an element however short the timeout is. So even a command whose timeout has passed waits
/// this long for a shard that is out of service, to get that one look.
pub const LEAST_WAIT: Duration = Duration::from_millis(500);

/// Where a request has its timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Seconds(usize),
    Milliseconds(usize),
    Unknown,
}

impl Limit {
    /// `None` for a request that does not block.
    pub fn of(timeout: Timeout, args: Args) -> Option<Limit> {
        match timeout {
            Timeout::FirstSeconds => Some(Limit::Seconds(1)),
            Timeout::LastSeconds => Some(Limit::Seconds(args.len() - 1)),
            Timeout::Unknown => Some(Limit::Unknown),
            Timeout::SeriesOption => {
                (3..args.len()).find(|&at| args.is(at, "block")).map(|at| Limit::Milliseconds(at + 1))
            }
            Timeout::BlockOption => {
                let (mut at, mut limit) = (1, None);
                while at < args.len() && !args.is(at, "streams") {
                    if args.is(at, "block") {
                        limit = Some(Limit::Milliseconds(at + 1));
                    }
                    at += if args.is(at, "group") { 3 } else { 1 };
                }
                limit
            }
        }
    }

    /// How long the request may block; zero for ever. `None` if that is unknown, or not a valid time.
    pub fn total(self, args: Args) -> Option<Duration> {
        match self {
            Limit::Seconds(at) => {
                Duration::try_from_secs_f64(str::from_utf8(args.get(at)).ok()?.parse().ok()?).ok()
            }
            Limit::Milliseconds(at) => Some(Duration::from_millis(integer(args.get(at))?.try_into().ok()?)),
            Limit::Unknown => None,
        }
    }

    /// The argument that leaves the time that remains. `None` where there is nothing to shorten.
    pub fn remaining(self, args: Args, elapsed: Duration) -> Option<(usize, Vec<u8>)> {
        let total = self.total(args).filter(|total| !total.is_zero())?;
        // Zero would mean for ever.
        let left = total.saturating_sub(elapsed).max(Duration::from_millis(1));
        match self {
            // Redis 7.0 rounds down to whole milliseconds, and must not reach zero.
            Limit::Seconds(at) => Some((at, format!("{:.4}", left.as_secs_f64() + 0.0005).into())),
            Limit::Milliseconds(at) => Some((at, left.as_millis().to_string().into())),
            Limit::Unknown => None,
        }
    }
}

/// Appends the request with the arguments at some positions replaced.
pub fn rewrite(out: &mut Vec<u8>, args: Args, changes: &[(usize, Vec<u8>)]) {
    let mut words: Vec<&[u8]> = args.from(0).collect();
    for (position, word) in changes {
        words[*position] = word;
    }
    write::command(out, &words);
}

/// Asks for a stream's last entry, whose id is what a `$` means at this moment.
pub fn last_entry_request(key: &[u8]) -> [&[u8]; 6] {
    [b"XREVRANGE", key, b"+", b"-", b"COUNT", b"1"]
}

/// The id to put for a `$`, from the reply to [`last_entry_request`]. `None` for an error.
pub fn last_id(reply: &[u8]) -> Option<&[u8]> {
    let id = elements(reply)?.next().and_then(|entry| bulk(elements(entry)?.next()?));
    Some(id.unwrap_or(b"0-0"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::RequestScanner;

    fn after(request: &str, timeout: Timeout, millis: u64) -> Option<(usize, String)> {
        let (mut frame, mut scanner) = (Vec::new(), RequestScanner::default());
        write::command(&mut frame, &request.split(' ').collect::<Vec<_>>());
        let args = scanner.split(&frame);
        let (at, word) = Limit::of(timeout, args)?.remaining(args, Duration::from_millis(millis))?;
        Some((at, String::from_utf8(word).unwrap()))
    }

    #[test]
    fn a_timeout_shrinks_but_never_becomes_endless() {
        assert_eq!(after("BLPOP a 2", Timeout::LastSeconds, 500), Some((2, "1.5005".into())));
        assert_eq!(after("BLPOP a 2", Timeout::LastSeconds, 5000), Some((2, "0.0015".into())));
        assert_eq!(after("BLPOP a 0", Timeout::LastSeconds, 500), None);
        assert_eq!(after("XREAD BLOCK 900 STREAMS a $", Timeout::BlockOption, 500), Some((2, "400".into())));
        assert_eq!(after("TS.READ block 0 BLOCK 900 1", Timeout::SeriesOption, 500), Some((4, "400".into())));
        assert_eq!(after("XREADGROUP GROUP block 7 STREAMS block 7", Timeout::BlockOption, 1), None);
    }
}
