//! keyway's keys in etcd, and what is done with them.
//!
//! | under the prefix | holds | lasts |
//! | --- | --- | --- |
//! | `state/record` | the record | for good |
//! | `state/leader` | the leader's id | as its lease |
//! | `state/members/ID` | a proxy's acknowledgement and votes | as its lease |
//! | `version` | the record's version, for compare-and-swap | for good |
//! | `crossings/ID` | the requests that crossed slots on a proxy | as its lease |
//!
//! Every proxy watches `state/`, and so sees those changes in one order.

use std::fmt;
use std::time::Duration;

use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::failure::{Failure, Kind};
use super::gateway::{Call, Gateway, Messages, Mode};
use super::wire::{self, Entry, Number, Range, Streamed, Transaction, Watched};
use crate::config;
use crate::hub::CrossSlotRequest;
use crate::store::backend::{Pending, Store, StoreError};
use crate::store::format;
use crate::store::member::Member;
use crate::store::record::Record;

/// For each request, at each endpoint.
const TIMEOUT: Duration = Duration::from_secs(2);
/// Far above any election timeout that etcd accepts. It keeps a wrong answer from overflowing a deadline.
const MAX_LEASE_SECONDS: i64 = 3600;
/// Well under etcd's limit for one write.
const MAX_CROSS_SLOT_BYTES: usize = 512 << 10;

const STATE: &str = "state";
const RECORD: &str = "state/record";
const LEADER: &str = "state/leader";
const MEMBERS: &str = "state/members";
const VERSION: &str = "version";
const CROSS_SLOT: &str = "crossings";

pub struct Etcd {
    gateway: Gateway,
    prefix: String,
    proxy_id: String,
}

/// What keeps a proxy's keys alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    id: Number,
    /// As granted. etcd grants no less than one and a half of its election timeout.
    pub ttl: Duration,
}

/// The new state of one watched key.
pub enum Change {
    Record(Box<Record>),
    Leader(Option<String>),
    Member(Member),
    Left(String),
}

/// The changes after a snapshot.
pub struct Watch<'a> {
    etcd: &'a Etcd,
    messages: Messages,
}

#[derive(Serialize, Deserialize)]
struct Shared {
    #[serde(rename = "crossings")]
    cross_slot_requests: Vec<CrossSlotRequest>,
}

impl Etcd {
    pub fn new(config: &config::Etcd, proxy_id: &str) -> anyhow::Result<Etcd> {
        let prefix = config.prefix.trim_end_matches('/').to_owned();
        Ok(Etcd { gateway: Gateway::new(config)?, prefix, proxy_id: proxy_id.to_owned() })
    }

    /// Changes when requests go to another endpoint. A watch on the old one may then have stalled.
    pub fn endpoint(&self) -> usize {
        self.gateway.current()
    }

    pub async fn grant(&self, ttl: Duration) -> Result<Lease, StoreError> {
        let lease: wire::Lease =
            self.call(Mode::Change, "lease/grant", json!({"TTL": ttl.as_secs()})).await?;
        let seconds = lease.ttl.0.clamp(1, MAX_LEASE_SECONDS).unsigned_abs();
        Ok(Lease { id: lease.id, ttl: Duration::from_secs(seconds) })
    }

    /// False if the lease has expired.
    pub async fn renew(&self, lease: Lease) -> Result<bool, StoreError> {
        let body = &json!({"ID": lease.id.0.to_string()});
        // Short enough that a second endpoint can be tried before the lease runs out.
        let timeout = if self.gateway.endpoints().len() > 1 { lease.ttl / 3 } else { lease.ttl * 2 / 3 };
        let call = Call { method: "lease/keepalive", body, mode: Mode::Query, timeout };
        let (renewed, _): (Streamed<wire::Lease>, _) = self.gateway.call(call).await?;
        Ok(renewed.result.ttl.0 > 0)
    }

    pub async fn revoke(&self, lease: Lease) -> Result<(), StoreError> {
        self.call::<Value>(Mode::Change, "lease/revoke", json!({"ID": lease.id.0.to_string()})).await?;
        Ok(())
    }

    /// Why etcd would refuse to store the record, if it would.
    ///
    /// etcd checks its quota, its alarms and the user's rights against a transaction's writes whether
    /// or not they run. These never run, so asking adds no revision.
    pub async fn write_refusal(&self) -> Result<Option<String>, StoreError> {
        let key = self.key(RECORD);
        let request = json!({"compare": [wire::never(&key)], "success": [wire::put(&key, "", None)]});
        match self.call::<Transaction>(Mode::Query, "kv/txn", request).await {
            Ok(_) => Ok(None),
            Err(Failure { kind: Kind::Refused | Kind::NeedsLogin, reason }) => Ok(Some(reason)),
            Err(failure) => Err(failure.into()),
        }
    }

    pub async fn announce(&self, member: &Member, lease: Lease) -> Result<(), StoreError> {
        self.put_own(MEMBERS, format::encode(member)?, lease).await
    }

    /// Shares the first of `requests`, as many as fit.
    pub async fn share(&self, requests: &[CrossSlotRequest], lease: Lease) -> Result<(), StoreError> {
        let mut bytes = 0;
        let fits = |request: &&CrossSlotRequest| {
            bytes += serde_json::to_vec(request).map_or(0, |encoded| encoded.len());
            bytes <= MAX_CROSS_SLOT_BYTES
        };
        let shared = Shared { cross_slot_requests: requests.iter().take_while(fits).cloned().collect() };
        self.put_own(CROSS_SLOT, format::encode(&shared)?, lease).await
    }

    /// Takes the lead if nobody has it. The watch tells who won.
    pub async fn campaign(&self, lease: Lease) -> Result<(), StoreError> {
        let key = self.key(LEADER);
        self.transact(&[wire::is_absent(&key)], &[wire::put(&key, &self.proxy_id, Some(lease.id))]).await?;
        Ok(())
    }

    pub async fn resign(&self) -> Result<(), StoreError> {
        let key = self.key(LEADER);
        self.transact(&[wire::holds(&key, &self.proxy_id)], &[wire::delete(&key)]).await?;
        Ok(())
    }

    /// Removes a record that was never changed, unless a proxy leads.
    pub async fn discard_first_record(&self) -> Result<(), StoreError> {
        let (record, version) = (self.key(RECORD), self.key(VERSION));
        let unused =
            [wire::holds(&version, &Record::FIRST_VERSION.to_string()), wire::is_absent(&self.key(LEADER))];
        self.transact(&unused, &[wire::delete(&record), wire::delete(&version)]).await?;
        Ok(())
    }

    /// The watched keys as they are, and their changes from that moment. It needs no history.
    pub async fn snapshot(&self) -> Result<(Vec<Change>, Watch<'_>), StoreError> {
        let mut keys = wire::folder(&self.key(STATE));
        let range: Range = self.call(Mode::Query, "kv/range", keys.clone()).await?;
        keys["start_revision"] = range.header.revision.0.saturating_add(1).to_string().into();
        let body = &json!({"create_request": keys});
        let call = Call { method: "watch", body, mode: Mode::Stream, timeout: TIMEOUT };
        let (Streamed::<Watched> { result: created }, messages) = self.gateway.call(call).await?;
        if created.canceled {
            return Err(StoreError::Unavailable(format!(
                "{self} refused a watch: {:?}",
                created.cancel_reason
            )));
        }
        Ok((self.changes(range.kvs)?, Watch { etcd: self, messages }))
    }

    fn changes(&self, entries: impl IntoIterator<Item = Entry>) -> Result<Vec<Change>, StoreError> {
        let (record, leader, members) = (self.key(RECORD), self.key(LEADER), self.key(MEMBERS) + "/");
        let mut changes = Vec::new();
        for Entry { key, value } in entries {
            let key = String::from_utf8_lossy(&key.0);
            let value = Some(value.0).filter(|value| !value.is_empty());
            let flawed = |flaw| self.unreadable(&key, flaw);
            changes.push(match (key.strip_prefix(&members), value) {
                (Some(_), Some(value)) => Change::Member(format::decode(&value).map_err(flawed)?),
                (Some(id), None) => Change::Left(id.to_owned()),
                (None, id) if key == leader => {
                    Change::Leader(id.map(|id| String::from_utf8_lossy(&id).into()))
                }
                (None, Some(value)) if key == record => {
                    Change::Record(Box::new(format::decode_record(&value).map_err(flawed)?))
                }
                (None, _) => continue,
            });
        }
        Ok(changes)
    }

    /// The values in a folder that has one key for each proxy, except this proxy's.
    async fn of_peers<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<T>, StoreError> {
        let own = self.own_key(folder);
        let range: Range = self.call(Mode::Query, "kv/range", wire::folder(&self.key(folder))).await?;
        let decode = |entry: &Entry| {
            format::decode(&entry.value.0)
                .map_err(|flaw| self.unreadable(&String::from_utf8_lossy(&entry.key.0), flaw))
        };
        range.kvs.iter().filter(|entry| entry.key.0 != own.as_bytes()).map(decode).collect()
    }

    async fn stored_record(&self) -> Result<Option<Vec<u8>>, StoreError> {
        let mut range: Range = self.call(Mode::Query, "kv/range", wire::key(&self.key(RECORD))).await?;
        Ok(range.kvs.pop().map(|entry| entry.value.0))
    }

    async fn put_own(&self, folder: &str, value: Vec<u8>, lease: Lease) -> Result<(), StoreError> {
        self.transact(&[], &[wire::put(&self.own_key(folder), value, Some(lease.id))]).await?;
        Ok(())
    }

    async fn transact(&self, conditions: &[Value], steps: &[Value]) -> Result<bool, Failure> {
        let done: Transaction =
            self.call(Mode::Change, "kv/txn", json!({"compare": conditions, "success": steps})).await?;
        Ok(done.succeeded)
    }

    async fn call<T: DeserializeOwned>(&self, mode: Mode, method: &str, body: Value) -> Result<T, Failure> {
        Ok(self.gateway.call(Call { method, body: &body, mode, timeout: TIMEOUT }).await?.0)
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    fn own_key(&self, folder: &str) -> String {
        format!("{}/{folder}/{}", self.prefix, self.proxy_id)
    }

    fn unreadable(&self, key: &str, flaw: String) -> StoreError {
        StoreError::Unreadable(format!("the key {key} in etcd {flaw}. It was left untouched"))
    }
}

impl Store for Etcd {
    fn load(&self) -> Pending<'_, Option<Record>> {
        async move {
            let record = self.stored_record().await?.map(|bytes| format::decode_record(&bytes));
            record.transpose().map_err(|flaw| self.unreadable(&self.key(RECORD), flaw))
        }
        .boxed()
    }

    fn save<'a>(&'a self, record: &'a Record) -> Pending<'a, ()> {
        async move {
            let (key, version, bytes) = (self.key(RECORD), self.key(VERSION), format::encode_record(record)?);
            let conditions = match record.version {
                Record::FIRST_VERSION => vec![wire::is_absent(&key)],
                later => vec![
                    wire::holds(&version, &(later - 1).to_string()),
                    wire::holds(&self.key(LEADER), &self.proxy_id),
                ],
            };
            let steps =
                [wire::put(&key, &bytes, None), wire::put(&version, record.version.to_string(), None)];
            let error = match self.transact(&conditions, &steps).await {
                Ok(true) => return Ok(()),
                Ok(false) => StoreError::Conflict,
                Err(failure) if failure.kind == Kind::NotTaken => return Err(failure.into()),
                Err(failure) => failure.into(),
            };
            // This write, or an earlier one of the same record, may have landed without an answer.
            let stored = tokio::time::timeout(TIMEOUT, self.stored_record()).await;
            if matches!(stored, Ok(Ok(Some(stored))) if stored == bytes) { Ok(()) } else { Err(error) }
        }
        .boxed()
    }

    fn peers(&self) -> Pending<'_, Vec<Member>> {
        self.of_peers(MEMBERS).boxed()
    }

    fn peer_cross_slot_requests(&self) -> Pending<'_, Vec<CrossSlotRequest>> {
        async move {
            let shared: Vec<Shared> = self.of_peers(CROSS_SLOT).await?;
            Ok(shared.into_iter().flat_map(|shared| shared.cross_slot_requests).collect())
        }
        .boxed()
    }
}

impl fmt::Display for Etcd {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let endpoints: Vec<_> = self.gateway.endpoints().iter().map(ToString::to_string).collect();
        write!(f, "etcd at {} under {}/", endpoints.join(", "), self.prefix)
    }
}

impl Watch<'_> {
    /// After an error, take a new snapshot.
    pub async fn next(&mut self) -> Result<Vec<Change>, StoreError> {
        let ended = |reason: &str| StoreError::Unavailable(format!("the watch on etcd ended: {reason}"));
        let message: Streamed<Watched> = self.messages.next().await.map_err(|reason| ended(&reason))?;
        if message.result.canceled {
            return Err(ended("etcd cancelled it"));
        }
        self.etcd.changes(message.result.events.into_iter().map(|event| event.kv))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cross_slot_requests_of_format_1_are_read_whole() {
        let stored = include_bytes!("../../../tests/fixtures/cross-slot-requests-1.json");
        let written = format::encode(&format::decode::<Shared>(stored).unwrap()).unwrap();
        let json = |bytes: &[u8]| serde_json::from_slice::<Value>(bytes).unwrap();
        assert_eq!(json(&written), json(stored));
    }
}
