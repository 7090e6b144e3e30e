//! Control's parsers, for the fuzz targets.

use bytes::Bytes;
use futures_util::FutureExt;

use super::backup::protocol::{self, Answer, Call, Contents};
use super::backup::{self, Manifest};
use super::nodes::{fence, sentinel};
use super::requests::slow_log;
use super::state::export::TopologyDocument;
use super::{advise, copy, failover, migrate, peers};
use crate::config::read_json;
use crate::resp::Value;
use crate::topology::{Address, Router, ShardId};

/// What is not one reply: `MONITOR` lines, a snapshot, a key's name, and the messages of proxies and backup agents.
pub fn stream(bytes: &Bytes) {
    advise::fuzz(bytes);
    backup::fuzz(bytes);
    migrate::switch::fuzz(bytes);
    peers::decode(bytes.clone());
    let _ = protocol::receive::<Call>(&mut &bytes[..]).now_or_never();
    let _ = serde_json::from_slice::<Answer<Contents>>(bytes);
}

pub fn reply(frame: &[u8], reply: &Value) {
    copy::fuzz_piece(frame);
    copy::fuzz_stream(reply);
    failover::fuzz(reply);
    fence::parse_links(reply);
    slow_log::execution(ShardId(0), &Address { host: String::new(), port: 1 }, reply, "keyway:");
    if let [state, address] = reply.items() {
        sentinel::named(state, address);
    }
}

/// A backup's manifest, or an exported topology.
pub fn file(text: &str) {
    let document = Manifest::parse(text).map(|manifest| manifest.topology);
    let document = document.or_else(|_| read_json::<TopologyDocument>(text.as_bytes()));
    if let Ok(topology) = document.and_then(|document| document.topology("id", None)) {
        Router::new(&topology).shard(0, b"key");
    }
}
