//! A user's `max_clients` and `max_requests_per_second`, which all workers count toward together.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::reply::{self, Reply};
use crate::config::User;
use crate::metrics::{UserMetrics, UserSeries};
use crate::proxy::time::Timestamp;

const SECOND: u64 = 1_000_000_000;

pub struct Quota {
    user: String,
    clients: AtomicU64,
    /// The state of the rate limiter (GCRA): when the requests so far would have ended at the allowed rate,
    /// in nanoseconds.
    busy_until: AtomicU64,
    /// The limits are in here too, so that what is shown is what holds. Zero is none.
    series: UserSeries,
}

/// Counts one connection toward its user's `max_clients`, until it is dropped.
pub struct QuotaPermit {
    quota: Arc<Quota>,
    /// When the user's rate lets the connection's next request go, if that has to wait.
    pub not_before: Option<Timestamp>,
}

/// The quotas by user. They outlast a reload, since the users' connections do.
#[derive(Default)]
pub struct Quotas(Mutex<HashMap<String, Arc<Quota>>>);

impl Quotas {
    /// Puts the limits of `users` in force, and returns their quotas in the same order.
    pub fn adopt(&self, users: &[User], metrics: &UserMetrics) -> Vec<Arc<Quota>> {
        let mut all = self.0.lock();
        let gone = all.extract_if(|name, _| !users.iter().any(|user| user.name == *name));
        gone.for_each(|(name, _)| metrics.remove(&name));
        let adopt = |user: &User| {
            let quota = all.entry(user.name.clone()).or_insert_with(|| {
                let series = metrics.add(&user.name);
                Arc::new(Quota { user: user.name.clone(), clients: 0.into(), busy_until: 0.into(), series })
            });
            let rate = user.max_requests_per_second.unwrap_or(0).into();
            if quota.series.max_rate.get() != rate {
                quota.series.max_rate.set(rate);
                quota.busy_until.store(0, Relaxed);
            }
            quota.series.max_clients.set(user.max_clients.unwrap_or(0).into());
            quota.clone()
        };
        users.iter().map(adopt).collect()
    }
}

impl Quota {
    pub fn take_permit(self: &Arc<Self>) -> Result<QuotaPermit, Reply> {
        let limit = self.series.max_clients.get().cast_unsigned();
        let next = |count| (limit == 0 || count < limit).then_some(count + 1);
        if self.clients.fetch_update(Relaxed, Relaxed, next).is_err() {
            self.series.refused_logins.inc();
            let user = &self.user;
            return Err(reply::error(format!(
                "ERR max number of clients reached: user {user} has max_clients = {limit}"
            )));
        }
        self.series.clients.inc();
        Ok(QuotaPermit { quota: self.clone(), not_before: None })
    }

    /// Counts a request, and returns when it may be sent unless that is now. A second's worth may go at once.
    pub fn charge(&self, now: Timestamp) -> Option<Timestamp> {
        let share = SECOND.checked_div(self.series.max_rate.get().cast_unsigned())?;
        let nanos = now.micros_since(Timestamp::START) * 1000;
        let after = |busy_until: u64| busy_until.max(nanos).saturating_add(share);
        let (Ok(before) | Err(before)) =
            self.busy_until.fetch_update(Relaxed, Relaxed, |old| Some(after(old)));
        let wait = after(before).checked_sub(nanos + SECOND).filter(|&wait| wait > 0)?;
        Some(now + Duration::from_nanos(wait))
    }
}

impl QuotaPermit {
    /// Counts a request toward the rate, and sets `not_before`.
    pub fn reserve_send_time(&mut self, now: Timestamp) -> Option<Timestamp> {
        self.not_before = self.quota.charge(now);
        self.not_before.inspect(|_| self.quota.series.throttled.inc())
    }
}

impl Drop for QuotaPermit {
    fn drop(&mut self) {
        self.quota.clients.fetch_sub(1, Relaxed);
        self.quota.series.clients.dec();
    }
}
