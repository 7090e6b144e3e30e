//! The file descriptors that clients can take: one for each connection, and one for each pooled link.
//! The rest of the process's limit is kept for shared links, control and admin.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Descriptors {
    limit: AtomicUsize,
    taken: AtomicUsize,
}

/// The right to one descriptor, which is given back when this is dropped.
pub struct Permit(Arc<Descriptors>);

impl Descriptors {
    pub fn unlimited() -> Arc<Descriptors> {
        Arc::new(Descriptors { limit: usize::MAX.into(), taken: 0.into() })
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    pub fn take(self: &Arc<Self>) -> Option<Permit> {
        let limit = self.limit.load(Relaxed);
        self.taken.fetch_update(Relaxed, Relaxed, |taken| (taken < limit).then_some(taken + 1)).ok()?;
        Some(Permit(self.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Relaxed);
    }
}
