//! Counts the clients that are likely to send soon, so that the runtime need not poll for those that will not.
//!
//! Most clients wait for their replies, and then send again. One that waits cannot be expected.

/// It counts clients and does not name them, since a pool answers on one connection and sends on another.
#[derive(Default)]
pub(super) struct Expected(usize);

impl Expected {
    /// A client has got its last reply.
    #[inline]
    pub fn note_answered(&mut self) {
        self.0 += 1;
    }

    /// A client has sent something. If it did not wait for its replies first, it may well send more.
    #[inline]
    pub fn note_read(&mut self, was_answered: bool) {
        self.0 = if was_answered { self.0.saturating_sub(1) } else { self.0 + 1 };
    }

    /// How many of the `connected` clients are expected.
    #[inline]
    pub fn among(&mut self, connected: usize) -> usize {
        self.0 = self.0.min(connected);
        self.0
    }

    /// Stops expecting those that have fallen silent. The others count again with their next replies.
    pub fn forget(&mut self) {
        self.0 = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_client_is_expected_once_all_that_were_answered_have_sent_again() {
        let mut expected = Expected::default();
        (0..3).for_each(|_| expected.note_read(true));
        assert_eq!(expected.among(100), 0);
        (0..3).for_each(|_| expected.note_answered());
        let left = [(); 3].map(|()| {
            expected.note_read(true);
            expected.among(100)
        });
        assert_eq!(left, [2, 1, 0]);
    }

    #[test]
    fn a_client_that_does_not_wait_for_its_replies_stays_expected() {
        let mut expected = Expected::default();
        (0..10).for_each(|_| expected.note_read(false));
        assert_eq!(expected.among(1), 1);
    }
}
