//! etcd's messages as its gateway spells them: bytes in Base64, 64-bit numbers as strings, and
//! nothing at all for false, zero or empty.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Default, Deserialize)]
#[serde(try_from = "String")]
pub struct Blob(pub Vec<u8>);

impl TryFrom<String> for Blob {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Blob, Self::Error> {
        STANDARD.decode(text).map(Blob)
    }
}

/// A revision, a lease's id or a number of seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Number(pub i64);

impl TryFrom<String> for Number {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Number, Self::Error> {
        text.parse().map(Number)
    }
}

#[derive(Deserialize)]
pub struct Header {
    #[serde(default)]
    pub revision: Number,
}

#[derive(Deserialize)]
pub struct Entry {
    pub key: Blob,
    #[serde(default)]
    pub value: Blob,
}

#[derive(Deserialize)]
pub struct Range {
    pub header: Header,
    #[serde(default)]
    pub kvs: Vec<Entry>,
}

#[derive(Deserialize)]
pub struct Transaction {
    #[serde(default)]
    pub succeeded: bool,
}

#[derive(Deserialize)]
pub struct Lease {
    #[serde(rename = "ID")]
    pub id: Number,
    /// 0 once it has expired.
    #[serde(rename = "TTL", default)]
    pub ttl: Number,
}

/// One message of a stream.
#[derive(Deserialize)]
pub struct Streamed<T> {
    pub result: T,
}

#[derive(Deserialize)]
pub struct Watched {
    /// For example by a compaction.
    #[serde(default)]
    pub canceled: bool,
    #[serde(default)]
    pub cancel_reason: String,
    #[serde(default)]
    pub events: Vec<Event>,
}

/// A deletion has an empty value, which keyway never stores.
#[derive(Deserialize)]
pub struct Event {
    pub kv: Entry,
}

pub fn key(key: &str) -> Value {
    json!({"key": STANDARD.encode(key)})
}

/// Every key under `folder`, which is given without its last slash.
pub fn folder(folder: &str) -> Value {
    // '0' is the byte after '/'.
    json!({"key": STANDARD.encode(format!("{folder}/")), "range_end": STANDARD.encode(format!("{folder}0"))})
}

pub fn put(key: &str, value: impl AsRef<[u8]>, lease: Option<Number>) -> Value {
    let lease = lease.unwrap_or_default().0.to_string();
    json!({"request_put": {"key": STANDARD.encode(key), "value": STANDARD.encode(value), "lease": lease}})
}

pub fn delete(name: &str) -> Value {
    json!({"request_delete_range": key(name)})
}

pub fn is_absent(key: &str) -> Value {
    json!({"key": STANDARD.encode(key), "target": "CREATE", "create_revision": "0"})
}

/// A condition that never holds.
pub fn never(key: &str) -> Value {
    json!({"key": STANDARD.encode(key), "target": "VERSION", "result": "LESS", "version": "0"})
}

pub fn holds(key: &str, value: &str) -> Value {
    json!({"key": STANDARD.encode(key), "target": "VALUE", "value": STANDARD.encode(value)})
}
