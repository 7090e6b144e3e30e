//! How each named user stands against its limits. The config names the users, which bounds the labels.

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use super::registration::add;

pub struct UserMetrics {
    clients: IntGaugeVec,
    max_clients: IntGaugeVec,
    max_rate: IntGaugeVec,
    refused_logins: IntCounterVec,
    throttled: IntCounterVec,
}

/// The series of one user.
pub struct UserSeries {
    pub clients: IntGauge,
    pub max_clients: IntGauge,
    pub max_rate: IntGauge,
    pub refused_logins: IntCounter,
    pub throttled: IntCounter,
}

impl UserMetrics {
    pub(super) fn register(registry: &Registry) -> prometheus::Result<UserMetrics> {
        let gauge = |name, help| add(registry, IntGaugeVec::new(Opts::new(name, help), &["user"]));
        let counter = |name, help| add(registry, IntCounterVec::new(Opts::new(name, help), &["user"]));
        Ok(UserMetrics {
            clients: gauge("keyway_user_clients", "Connections that are logged in as the user.")?,
            max_clients: gauge("keyway_user_max_clients", "The user's max_clients; 0 if it has none.")?,
            max_rate: gauge(
                "keyway_user_max_requests_per_second",
                "The user's rate limit; 0 if it has none.",
            )?,
            refused_logins: counter(
                "keyway_user_refused_logins_total",
                "Logins beyond the user's max_clients.",
            )?,
            throttled: counter(
                "keyway_user_throttled_requests_total",
                "Requests that waited for the user's rate limit.",
            )?,
        })
    }

    pub fn add(&self, user: &str) -> UserSeries {
        UserSeries {
            clients: self.clients.with_label_values(&[user]),
            max_clients: self.max_clients.with_label_values(&[user]),
            max_rate: self.max_rate.with_label_values(&[user]),
            refused_logins: self.refused_logins.with_label_values(&[user]),
            throttled: self.throttled.with_label_values(&[user]),
        }
    }

    /// A series that is not there needs no removing.
    pub fn remove(&self, user: &str) {
        for gauge in [&self.clients, &self.max_clients, &self.max_rate] {
            let _ = gauge.remove_label_values(&[user]);
        }
        for counter in [&self.refused_logins, &self.throttled] {
            let _ = counter.remove_label_values(&[user]);
        }
    }
}
