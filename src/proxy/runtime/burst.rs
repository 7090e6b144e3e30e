//! Reads a burst of requests to its end before the links are written.
//!
//! Each write to a node costs that node a wake-up and three system calls, however little it carries. A
//! worker that is faster than its clients would forward a burst request by request, and the nodes would
//! spend their time on that. So while requests keep coming, the worker keeps polling. It never sleeps
//! for this, waits for no node, stops once every client that it expects has sent, and stops trying where
//! requests come singly.

use std::time::Duration;

use crate::proxy::time::Timestamp;

/// The longest that the first request of a burst is kept.
const LONGEST: Duration = Duration::from_micros(300);
/// Fewer further clients do not pay for the polling.
const WORTHWHILE: usize = 2;
/// The back-off doubles with each try that does not pay, up to this. An eighth as many passes go without a try.
const LONGEST_BACKOFF: u32 = 2047;

#[derive(Default)]
pub struct Bursts {
    current: Option<Burst>,
    backoff: u32,
    /// The passes that are left of the back-off.
    skips: u32,
}

/// What one poll has brought.
#[derive(Clone, Copy)]
pub struct Polled {
    /// How many of the worker's `clients` were ready.
    pub ready: usize,
    pub clients: usize,
    /// Whether a further client is likely to send.
    pub expects_more: bool,
}

struct Burst {
    began: Timestamp,
    last: Timestamp,
    /// The clients that were ready after its first poll.
    further: usize,
}

/// A burst has ended when no request has come for this long. It is about the time that a client's process
/// takes from one write to the next, and more where more `clients` stand to gain.
fn gap(clients: usize) -> Duration {
    Duration::from_micros((18 + clients as u64 * 2 / 5).min(40))
}

impl Bursts {
    /// Whether to poll again before writing.
    #[inline]
    pub fn continues(&mut self, polled: Polled, clock: impl FnOnce() -> Timestamp) -> bool {
        let Polled { ready, clients, expects_more } = polled;
        let Some(burst) = &mut self.current else {
            if ready == 0 || !expects_more {
                return false;
            } else if self.skips > 0 {
                self.skips -= 1;
                return false;
            }
            let now = clock();
            self.current = Some(Burst { began: now, last: now, further: 0 });
            return true;
        };
        let now = clock();
        if ready > 0 {
            (burst.last, burst.further) = (now, burst.further + ready);
        }
        if expects_more && now - burst.last < gap(clients) && now - burst.began < LONGEST {
            return true;
        }
        let has_paid = !expects_more || burst.further >= WORTHWHILE;
        // One try in two that pays is enough to keep trying.
        self.backoff = if has_paid { self.backoff / 4 } else { (2 * self.backoff + 1).min(LONGEST_BACKOFF) };
        (self.skips, self.current) = (self.backoff / 8, None);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE_READY: Polled = Polled { ready: 1, clients: 1, expects_more: true };

    /// How long one pass is kept from writing, if each further poll finds `ready` clients.
    fn delay(bursts: &mut Bursts, ready: usize) -> Duration {
        let (mut elapsed, mut polled) = (Duration::ZERO, ONE_READY);
        while bursts.continues(polled, || Timestamp::START + elapsed) {
            (elapsed, polled.ready) = (elapsed + Duration::from_micros(1), ready);
        }
        elapsed
    }

    #[test]
    fn requests_that_come_singly_are_hardly_ever_kept_waiting() {
        let mut bursts = Bursts::default();
        let delays: Vec<_> =
            (0..10_000).map(|_| delay(&mut bursts, 0)).filter(|delay| !delay.is_zero()).collect();
        assert!(delays.len() < 100, "{} passes were delayed", delays.len());
        assert!(delays.iter().all(|&delay| delay == gap(1)));
    }

    #[test]
    fn a_burst_ends_with_the_last_client_that_is_expected() {
        let (mut bursts, last) = (Bursts::default(), Polled { expects_more: false, ..ONE_READY });
        let continues =
            [last, ONE_READY, ONE_READY, last].map(|polled| bursts.continues(polled, || Timestamp::START));
        assert_eq!(continues, [false, true, true, false]);
    }

    #[test]
    fn an_endless_burst_is_cut_short() {
        assert_eq!(delay(&mut Bursts::default(), 1), LONGEST);
    }

    #[test]
    fn bursts_are_read_whole_again_soon_after_a_quiet_time() {
        let mut bursts = Bursts::default();
        (0..10_000).for_each(|_| _ = delay(&mut bursts, 0));
        (0..400).for_each(|_| _ = delay(&mut bursts, 1));
        assert!((0..10).all(|_| delay(&mut bursts, 1) == LONGEST));
    }
}
