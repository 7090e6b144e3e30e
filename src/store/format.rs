//! The envelope of everything stored: JSON with the number of its format.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::backend::StoreError;
use super::record::Record;
use crate::topology::Topology;

/// Every version of keyway reads it, so it is written whenever it can express the state.
pub const FIRST_FORMAT: u32 = 1;
/// Keeps out a keyway that knows nothing of `cross_shard`, and so would ignore the locks, nor of a cluster's
/// masters, whose roles it would try to set.
pub const ATOMIC_FORMAT: u32 = 2;
/// Raise it with any change that an older keyway would misread, and keep reading the older ones.
pub const LATEST_FORMAT: u32 = ATOMIC_FORMAT;

#[derive(Serialize)]
struct Envelope<'a, T> {
    format: u32,
    #[serde(flatten)]
    content: &'a T,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

/// `content` must be a struct.
pub fn encode(content: &impl Serialize) -> Result<Vec<u8>, StoreError> {
    encode_as(FIRST_FORMAT, content)
}

/// In the oldest format that describes it.
pub fn encode_record(record: &Record) -> Result<Vec<u8>, StoreError> {
    encode_as(if record.switch.is_some() { ATOMIC_FORMAT } else { format_for(&record.topology) }, record)
}

/// The oldest format that describes `topology`.
pub fn format_for(topology: &Topology) -> u32 {
    let is_plain = topology.cross_shard.is_refuse() && topology.cluster_shard().is_none();
    if is_plain { FIRST_FORMAT } else { ATOMIC_FORMAT }
}

fn encode_as(format: u32, content: &impl Serialize) -> Result<Vec<u8>, StoreError> {
    serde_json::to_vec(&Envelope { format, content })
        .map_err(|error| StoreError::Unavailable(format!("the state cannot be encoded: {error}")))
}

/// The error completes the sentence "the state file …".
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let damaged = |error| format!("is damaged ({error})");
    match serde_json::from_slice::<Header>(bytes).map_err(damaged)?.format {
        FIRST_FORMAT..=LATEST_FORMAT => serde_json::from_slice(bytes).map_err(damaged),
        other => Err(format!(
            "has format {other}, and this keyway reads formats up to {LATEST_FORMAT}; run the newer keyway that wrote it"
        )),
    }
}

/// Also refuses a record that parses but would leave a key without exactly one owner.
pub fn decode_record(bytes: &[u8]) -> Result<Record, String> {
    let record: Record = decode(bytes)?;
    record.topology.check().map_err(|flaw| format!("is damaged ({flaw})"))?;
    Ok(record)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::{decode, decode_record, encode, encode_record};
    use crate::store::Member;

    fn json(bytes: &[u8]) -> Value {
        serde_json::from_slice(bytes).unwrap()
    }

    #[test]
    fn a_record_of_format_1_is_read_whole() {
        let plain: &[u8] = include_bytes!("../../tests/fixtures/state-1.json");
        for stored in [plain, include_bytes!("../../tests/fixtures/state-1-failover.json")] {
            assert_eq!(json(&encode_record(&decode_record(stored).unwrap()).unwrap()), json(stored));
        }
    }

    #[test]
    fn a_record_of_format_2_is_read_whole() {
        let atomic: &[u8] = include_bytes!("../../tests/fixtures/state-2.json");
        let in_backup = include_bytes!("../../tests/fixtures/state-2-backup.json");
        for stored in [atomic, in_backup, include_bytes!("../../tests/fixtures/state-2-cluster.json")] {
            assert_eq!(json(&encode_record(&decode_record(stored).unwrap()).unwrap()), json(stored));
        }
    }

    #[test]
    fn the_settings_for_nodes_are_read_whole_from_a_record_and_from_a_member() {
        let with_settings = |stored: &[u8]| {
            let mut stored = json(stored);
            stored["node_settings"] = json(include_bytes!("../../tests/fixtures/node-settings-1.json"));
            stored.to_string().into_bytes()
        };
        let record = with_settings(include_bytes!("../../tests/fixtures/state-1.json"));
        assert_eq!(json(&encode_record(&decode_record(&record).unwrap()).unwrap()), json(&record));
        let member = with_settings(include_bytes!("../../tests/fixtures/member-1.json"));
        assert_eq!(json(&encode(&decode::<Member>(&member).unwrap()).unwrap()), json(&member));
    }

    #[test]
    fn a_member_of_format_1_is_read_whole() {
        let plain: &[u8] = include_bytes!("../../tests/fixtures/member-1.json");
        for stored in [plain, include_bytes!("../../tests/fixtures/member-1-locks.json")] {
            assert_eq!(json(&encode(&decode::<Member>(stored).unwrap()).unwrap()), json(stored));
        }
    }
}
