//! What control asks of a state file and of etcd alike.

use std::fmt;

use futures_util::future::{BoxFuture, FutureExt, ready};

use super::member::Member;
use super::record::Record;
use crate::hub::CrossSlotRequest;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// Another proxy wrote first, or leads now. Nothing was written.
    #[error("another proxy has changed the state or taken the lead; try again")]
    Conflict,
    /// The store cannot be reached or written. A write may or may not have landed.
    #[error("{0}")]
    Unavailable(String),
    /// The store holds something that this version cannot use.
    #[error("{0}")]
    Unreadable(String),
}

pub type Pending<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// Displays as its place, for messages.
pub trait Store: fmt::Display + Send + Sync {
    /// `None` before the first start.
    fn load(&self) -> Pending<'_, Option<Record>>;

    /// Stores `record` durably in place of the version before it, or of nothing for the first.
    fn save<'a>(&'a self, record: &'a Record) -> Pending<'a, ()>;

    /// Whether the store is known to hold the last record that was saved without an error, and no
    /// other proxy acts on it.
    fn holds_last_saved(&self) -> bool {
        false
    }

    /// The other live proxies, as of now.
    fn peers(&self) -> Pending<'_, Vec<Member>> {
        ready(Ok(Vec::new())).boxed()
    }

    /// The cross-slot requests that the other proxies have shared.
    fn peer_cross_slot_requests(&self) -> Pending<'_, Vec<CrossSlotRequest>> {
        ready(Ok(Vec::new())).boxed()
    }
}
