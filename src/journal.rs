//! The journal's format: what a request that crosses shards leaves on the nodes until it is finished.
//!
//! Each master has one hash. A field's name is `OWNER.SERIAL/NUMBER/PIECE`: a program, one of its records, and a
//! piece of that, so that no value passes a node's size limit. A record is a RESP array that starts with the
//! number of its format. A script that runs a step on the node adds the replies as the piece `r`.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::resp::{Protocol, Value, write};
use crate::topology::ShardId;

/// In the database `backend.db`.
pub const JOURNAL_KEY: &str = "__keyway__:journal";

const FORMAT: i64 = 1;
/// Half of the least that `proto-max-bulk-len` can be.
const PIECE: usize = 512 * 1024;
const REPLIES: &str = "r";

/// One proxy, from its start until it ends or its fleet gives it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Owner(pub u64);

impl Owner {
    pub fn random() -> Owner {
        Owner(fastrand::u64(..))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProgramId {
    pub owner: Owner,
    pub serial: u64,
}

impl fmt::Display for ProgramId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.owner.0, self.serial)
    }
}

/// What a client asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    /// Each with its database.
    pub commands: Vec<(u32, Bytes)>,
    pub protocol: Protocol,
    pub is_transaction: bool,
}

/// One program's entry on one shard. Without a step it is an *intent*, which only names the keys that the
/// program holds there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// Keys of this shard that must not be served until the program is finished, each with its database.
    pub keys: Vec<(u32, Bytes)>,
    pub locks_everything: bool,
    /// The program adds locks as it goes, so any shard may have records of it.
    pub grows: bool,
    /// The shards that had a record before the program's first write. Once one has none, it is over.
    pub required: Vec<ShardId>,
    /// In one of the first records.
    pub request: Option<Request>,
    pub step: Option<Step>,
}

/// Writes that were applied together with their record.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Step {
    /// Counts the program's rounds of writes. A round has one step on each of its shards.
    pub round: u64,
    /// If the program was known to write no more after this round, the round's number of steps. Otherwise 0.
    pub last_of: u32,
    /// What the program had read since the round before.
    pub reads: Vec<Bytes>,
}

/// A record as it was found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub number: u64,
    pub record: Record,
    /// The step's replies as one array, if a script on the node ran it.
    pub replies: Option<Bytes>,
}

impl Record {
    /// The names and values of its fields.
    pub fn fields(&self, program: ProgramId, number: u64) -> Vec<(Bytes, Bytes)> {
        let encoded = Bytes::from(self.encode());
        let field = |(piece, value)| (format!("{program}/{number}/{piece}").into(), encoded.slice_ref(value));
        encoded.chunks(PIECE).enumerate().map(field).collect()
    }

    fn encode(&self) -> Vec<u8> {
        fn numbered(out: &mut Vec<u8>, items: &[(u32, Bytes)]) {
            write::array(out, items.len() * 2);
            for (db, bytes) in items {
                write::integer(out, *db);
                write::bulk(out, bytes);
            }
        }
        let mut out = Vec::with_capacity(256);
        write::array(&mut out, 7);
        write::integer(&mut out, FORMAT);
        numbered(&mut out, &self.keys);
        write::integer(&mut out, u8::from(self.locks_everything));
        write::integer(&mut out, u8::from(self.grows));
        write::array(&mut out, self.required.len());
        self.required.iter().for_each(|shard| write::integer(&mut out, shard.0));
        write::array(&mut out, if self.request.is_some() { 3 } else { 0 });
        if let Some(request) = &self.request {
            numbered(&mut out, &request.commands);
            write::integer(&mut out, request.protocol.version());
            write::integer(&mut out, u8::from(request.is_transaction));
        }
        write::array(&mut out, if self.step.is_some() { 3 } else { 0 });
        if let Some(step) = &self.step {
            write::integer(&mut out, step.round);
            write::integer(&mut out, step.last_of);
            write::command(&mut out, &step.reads);
        }
        out
    }

    fn decode(bytes: &Bytes) -> Option<Record> {
        let small = |value: &Value| u32::try_from(value.as_integer()?).ok();
        let numbered = |value: &Value| -> Option<Vec<_>> {
            value
                .items()
                .chunks_exact(2)
                .map(|pair| Some((small(&pair[0])?, pair[1].as_bytes()?.clone())))
                .collect()
        };
        let value = Value::parse(bytes).ok()?;
        let [Value::Integer(FORMAT), keys, everything, grows, required, request, step] = value.items() else {
            return None;
        };
        Some(Record {
            keys: numbered(keys)?,
            locks_everything: small(everything)? == 1,
            grows: small(grows)? == 1,
            required: required
                .items()
                .iter()
                .map(|shard| small(shard).map(ShardId))
                .collect::<Option<_>>()?,
            request: match request.items() {
                [commands, protocol, is_transaction] => Some(Request {
                    commands: numbered(commands)?,
                    protocol: if small(protocol)? == 3 { Protocol::Resp3 } else { Protocol::Resp2 },
                    is_transaction: small(is_transaction)? == 1,
                }),
                _ => None,
            },
            step: match step.items() {
                [round, last_of, reads] => Some(Step {
                    round: round.as_integer()?.try_into().ok()?,
                    last_of: small(last_of)?,
                    reads: reads
                        .items()
                        .iter()
                        .map(|read| read.as_bytes().cloned())
                        .collect::<Option<_>>()?,
                }),
                _ => None,
            },
        })
    }
}

/// The name of the field for a step's replies.
pub fn replies_field(program: ProgramId, number: u64) -> Bytes {
    format!("{program}/{number}/{REPLIES}").into()
}

/// Reads the names and values of one shard's fields, given in turn. A record that this keyway cannot read is left out.
pub fn read(fields: &[Value]) -> BTreeMap<ProgramId, Vec<Entry>> {
    type Pieces<'a> = BTreeMap<u64, &'a [u8]>;
    let mut pieces: BTreeMap<_, (Pieces, Option<Bytes>)> = BTreeMap::new();
    for pair in fields.chunks_exact(2) {
        let (Some((program, number, piece)), Some(value)) =
            (pair[0].as_str().and_then(parse_name), pair[1].as_bytes())
        else {
            continue;
        };
        let (record, replies) = pieces.entry((program, number)).or_default();
        match piece.parse() {
            Ok(piece) => _ = record.insert(piece, &value[..]),
            Err(_) => *replies = Some(value.clone()),
        }
    }
    let mut programs: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for ((program, number), (record, replies)) in pieces {
        if let Some(record) = Record::decode(&record.into_values().collect::<Vec<_>>().concat().into()) {
            programs.entry(program).or_default().push(Entry { number, record, replies });
        }
    }
    programs
}

fn parse_name(name: &str) -> Option<(ProgramId, u64, &str)> {
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (program, rest) = name.split_once('/')?;
    let ((owner, serial), (number, piece)) = (program.split_once('.')?, rest.split_once('/')?);
    Some((ProgramId { owner: Owner(hex(owner)?), serial: hex(serial)? }, number.parse().ok()?, piece))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROGRAM: ProgramId = ProgramId { owner: Owner(0xfeed_f00d), serial: 26 };
    /// A node's answer to `HGETALL` of the journal.
    const FIXTURE: &[u8] = include_bytes!("../tests/fixtures/journal-1.resp");

    fn entries() -> Vec<Entry> {
        let commands = vec![(2, Bytes::from_static(b"*3\r\n$9\r\nRPOPLPUSH\r\n$1\r\na\r\n$1\r\nb\r\n"))];
        let intent = Record {
            keys: vec![(2, "a".into())],
            required: vec![ShardId(1), ShardId(3)],
            request: Some(Request { commands, protocol: Protocol::Resp3, is_transaction: true }),
            ..Record::default()
        };
        let step = Step { round: 0, last_of: 2, reads: vec!["$3\r\njob\r\n".into(), "+none\r\n".into()] };
        let step = Record { locks_everything: true, grows: true, step: Some(step), ..Record::default() };
        vec![
            Entry { number: 0, record: intent, replies: None },
            Entry { number: 2, record: step, replies: Some("*2\r\n:1\r\n:0\r\n".into()) },
        ]
    }

    fn stored(entries: &[Entry]) -> Vec<Bytes> {
        let fields = entries.iter().flat_map(|Entry { number, record, replies }| {
            let replies = replies.clone().map(|replies| (replies_field(PROGRAM, *number), replies));
            record.fields(PROGRAM, *number).into_iter().chain(replies)
        });
        fields.flat_map(|(name, value)| [name, value]).collect()
    }

    fn answer(words: &[Bytes]) -> Bytes {
        let mut answer = Vec::new();
        write::command(&mut answer, words);
        answer.into()
    }

    fn found(answer: &Bytes) -> Vec<Entry> {
        read(Value::parse(answer).unwrap().items()).remove(&PROGRAM).unwrap_or_default()
    }

    #[test]
    fn format_1_is_read_and_written_as_ever() {
        assert_eq!(found(&FIXTURE.into()), entries());
        assert_eq!(answer(&stored(&entries())), FIXTURE);
    }

    #[test]
    fn a_large_record_is_stored_in_pieces_that_may_come_back_in_any_order() {
        let mut entries = entries();
        entries[0].record.keys.push((0, vec![b'k'; 11 * PIECE].into()));
        let words = stored(&entries);
        assert!(words.iter().all(|word| word.len() <= PIECE));
        assert!(found(&answer(&words.rchunks(2).collect::<Vec<_>>().concat())) == entries);
    }

    #[test]
    fn damaged_and_foreign_fields_are_left_out() {
        let mut words = stored(&entries());
        words.extend(["no record's name".into(), "value".into()]);
        let whole = words[1].clone();
        let newer = [&b"*7\r\n:2"[..], &whole[6..]].concat().into();
        for damaged in (0..whole.len()).map(|length| whole.slice(..length)).chain([newer]) {
            words[1] = damaged;
            assert_eq!(found(&answer(&words)), entries()[1..]);
        }
    }
}
