//! Ties a node's cursor to the server process that made it.
//!
//! Each process seeds its hash tables at random, so its cursor would skip elements on any other. A
//! client's cursor has 21 bits for the process above the node's own 32. That stays below 2^53, which
//! clients that read numbers as doubles need, and any proxy of a fleet can continue it.

/// A digest of a process's identity. It is never zero, so no process owns a cursor without one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(u32);

impl Process {
    pub fn identified_by(identity: &str) -> Process {
        const DIGESTS: u32 = (1 << 21) - 1;
        Process(1 + crc32fast::hash(identity.as_bytes()) % DIGESTS)
    }

    pub fn owns(self, cursor: u64) -> bool {
        cursor >> 32 == u64::from(self.0)
    }

    /// The cursor for a client. Zero, the end, stays zero.
    pub fn wrap(self, own: u32) -> u64 {
        if own == 0 { 0 } else { u64::from(self.0) << 32 | u64::from(own) }
    }

    /// The cursor for this process. Another's becomes zero, which starts a scan anew and names no search.
    pub fn unwrap(self, cursor: u64) -> u32 {
        if self.owns(cursor) { cursor as u32 } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::Process;

    #[test]
    fn a_cursor_continues_only_on_its_own_process() {
        let (own, other) = (Process::identified_by("a"), Process::identified_by("b"));
        let cursor = own.wrap(u32::MAX);
        assert!(cursor < 1 << 53);
        assert_eq!((own.unwrap(cursor), other.unwrap(cursor), own.unwrap(17)), (u32::MAX, 0, 0));
    }

    #[test]
    fn every_version_of_keyway_gives_a_process_the_same_digest() {
        assert_eq!(Process::identified_by("123456789").wrap(5), (1 + 0xcbf4_3926 % 0x1f_ffff) << 32 | 5);
    }
}
