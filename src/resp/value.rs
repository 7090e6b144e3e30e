//! Replies as trees, for code that asks nodes questions.

use std::ops::Range;
use std::str::FromStr;

use bytes::Bytes;

use super::{ProtocolError, elements, integer};

/// Deeper than any reply that keyway asks for.
const MAX_DEPTH: usize = 32;

/// A reply, with RESP3's types folded into RESP2's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    Integer(i64),
    /// A simple, bulk or verbatim string, a double or a big number.
    String(Bytes),
    Error(String),
    /// An array, a set, or a map's keys and values in turn.
    Array(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    /// Parses one whole reply. Strings share `frame`'s memory.
    pub fn parse(frame: &Bytes) -> Result<Value, ProtocolError> {
        Self::parse_within(frame, frame, MAX_DEPTH).ok_or(ProtocolError::Shape)
    }

    fn parse_within(whole: &Bytes, frame: &[u8], depth: usize) -> Option<Value> {
        let line_end = memchr::memchr(b'\n', frame)?;
        let line = frame.get(1..line_end.checked_sub(1)?)?;
        let body = |skip: usize| frame.get(line_end + 1 + skip..frame.len() - 2);
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let children = || -> Option<Vec<Value>> {
            let depth = depth.checked_sub(1)?;
            elements(frame)?.map(|child| Self::parse_within(whole, child, depth)).collect()
        };
        Some(match frame[0] {
            b'_' => Value::Null,
            b'$' | b'*' if line == b"-1" => Value::Null,
            b':' => Value::Integer(integer(line)?),
            b'#' => Value::Integer((line == b"t").into()),
            b'+' | b',' | b'(' => Value::String(whole.slice_ref(line)),
            b'$' => Value::String(whole.slice_ref(body(0)?)),
            b'=' => Value::String(whole.slice_ref(body("txt:".len())?)),
            b'-' => Value::Error(text(line)),
            b'!' => Value::Error(text(body(0)?)),
            b'*' | b'~' | b'%' => Value::Array(children()?),
            b'>' => Value::Push(children()?),
            _ => return None,
        })
    }

    pub fn as_bytes(&self) -> Option<&Bytes> {
        match self {
            Value::String(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    /// An integer, or a string that spells one.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Value::Integer(value) => Some(*value),
            other => integer(other.as_bytes()?),
        }
    }

    /// The elements of an array or push; none for any other value.
    pub fn items(&self) -> &[Value] {
        match self {
            Value::Array(items) | Value::Push(items) => items,
            _ => &[],
        }
    }

    /// The value under `name` in a map.
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.items().chunks_exact(2).find(|pair| pair[0].as_str() == Some(name)).map(|pair| &pair[1])
    }
}

/// The `name:value` lines of an `INFO` reply.
#[derive(Clone, Debug, Default)]
pub struct Info {
    text: String,
    /// Where in `text` each name and its value lie.
    fields: Vec<(Range<usize>, Range<usize>)>,
}

impl Info {
    /// Empty unless `reply` is a string.
    pub fn parse(reply: &Value) -> Info {
        let text = String::from_utf8_lossy(reply.as_bytes().map_or(&[], |bytes| bytes)).into_owned();
        let (mut fields, mut start) = (Vec::with_capacity(text.len() / 20), 0);
        for line in text.split_inclusive('\n') {
            if let Some(colon) = line.find(':') {
                let end = start + line.trim_ascii_end().len();
                fields.push((start..start + colon, start + colon + 1..end));
            }
            start += line.len();
        }
        Info { text, fields }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        let (text, length) = (self.text.as_str(), name.len());
        for (key, value) in &self.fields {
            if key.end - key.start == length && text[key.start..key.end] == *name {
                return Some(&text[value.clone()]);
            }
        }
        None
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Option<T> {
        self.get(name)?.parse().ok()
    }

    /// One item of a line such as `db0:keys=3,expires=0`.
    pub fn item(&self, name: &str, item: &str) -> Option<&str> {
        self.get(name)?.split(',').find_map(|pair| pair.strip_prefix(item)?.strip_prefix('='))
    }

    /// The databases that hold keys, in order, each with its number of keys.
    pub fn keyspace(&self) -> Vec<(u32, u64)> {
        let count = |name: &str| {
            Some((name.strip_prefix("db")?.parse().ok()?, self.item(name, "keys")?.parse().ok()?))
        };
        let names = self.fields.iter().map(|(name, _)| &self.text[name.clone()]);
        let mut databases: Vec<_> = names.filter_map(count).collect();
        databases.sort_unstable();
        databases
    }
}
