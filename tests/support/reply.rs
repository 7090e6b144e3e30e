//! Replies with every distinction that the protocol makes: equal values had equal bytes.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, BufRead, Read};

/// Compares with `"text"` (a simple or bulk string), with `7`, and with arrays of either.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    /// `$-1`
    Nil,
    /// `*-1`
    NilArray,
    /// RESP3's `_`
    Null,
    Bool(bool),
    Double(String),
    BigNumber(String),
    /// With its `txt:`.
    Verbatim(Vec<u8>),
    /// Keys and values in turn.
    Map(Vec<Reply>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    /// The attributes' keys and values in turn, then the reply.
    Attributed(Vec<Reply>),
}

impl Reply {
    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let [kind, rest @ .., b'\r', b'\n'] = &line[..] else { not_resp(&line) };
        let text = String::from_utf8_lossy(rest).into_owned();
        let length = || text.parse::<usize>().unwrap_or_else(|_| not_resp(&line));
        Ok(match (kind, rest) {
            (b'+', _) => Reply::Simple(text),
            (b'-', _) => Reply::Error(text),
            (b',', _) => Reply::Double(text),
            (b'(', _) => Reply::BigNumber(text),
            (b':', _) => Reply::Int(text.parse().unwrap_or_else(|_| not_resp(&line))),
            (b'_', b"") => Reply::Null,
            (b'#', b"t" | b"f") => Reply::Bool(rest == b"t"),
            (b'$', b"-1") => Reply::Nil,
            (b'*', b"-1") => Reply::NilArray,
            (b'$', _) => Reply::Bulk(read_string(input, length())?),
            (b'=', _) => Reply::Verbatim(read_string(input, length())?),
            (b'*', _) => Reply::Array(read_items(input, length())?),
            (b'~', _) => Reply::Set(read_items(input, length())?),
            (b'>', _) => Reply::Push(read_items(input, length())?),
            (b'%', _) => Reply::Map(read_items(input, length() * 2)?),
            (b'|', _) => Reply::Attributed(read_items(input, length() * 2 + 1)?),
            _ => not_resp(&line),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Reply::Nil | Reply::NilArray | Reply::Null)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    /// Whether this is an error whose message contains `text`.
    pub fn is_error_with(&self, text: &str) -> bool {
        matches!(self, Reply::Error(message) if message.contains(text))
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        let Reply::Error(message) = self else { panic!("expected an error, got {self:?}") };
        message
    }

    #[track_caller]
    pub fn int(&self) -> i64 {
        let Reply::Int(value) = self else { panic!("expected an integer, got {self:?}") };
        *value
    }

    fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Reply::Simple(text) | Reply::Double(text) | Reply::BigNumber(text) => Some(text.as_bytes()),
            Reply::Bulk(bytes) => Some(bytes),
            Reply::Verbatim(bytes) => bytes.get("txt:".len()..),
            _ => None,
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Some(bytes) = self.as_bytes() else { panic!("expected a string, got {self:?}") };
        bytes
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    fn as_items(&self) -> Option<&[Reply]> {
        match self {
            Reply::Array(items) | Reply::Set(items) | Reply::Push(items) | Reply::Map(items) => Some(items),
            _ => None,
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        let Some(items) = self.as_items() else { panic!("expected a list, got {self:?}") };
        items
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Reply::text).collect()
    }

    /// The value under `name` in a map, or in the array that RESP2 sends for one.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Reply {
        let pair = self.items().chunks_exact(2).find(|pair| pair[0] == name);
        let Some(pair) = pair else { panic!("no {name:?} in {self:?}") };
        &pair[1]
    }

    /// The `name:value` lines of a reply to `INFO`.
    #[track_caller]
    pub fn info(&self) -> HashMap<String, String> {
        let text = self.text();
        text.lines().filter_map(|line| line.split_once(':')).map(|(k, v)| (k.into(), v.into())).collect()
    }
}

fn read_string(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length + 2];
    input.read_exact(&mut bytes)?;
    if !bytes.ends_with(b"\r\n") {
        not_resp(&bytes);
    }
    bytes.truncate(length);
    Ok(bytes)
}

fn read_items(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Reply>> {
    (0..count).map(|_| Reply::read(input)).collect()
}

/// Not an `io::Error`, which a test may take for a closed connection that it expected.
fn not_resp(bytes: &[u8]) -> ! {
    panic!("the server sent what is not RESP: {}", abridged(bytes))
}

fn abridged(bytes: &[u8]) -> String {
    match bytes.len() {
        0..=300 => format!("\"{}\"", bytes.escape_ascii()),
        length => format!("\"{}\"… ({length} bytes)", bytes[..300].escape_ascii()),
    }
}

impl PartialEq<&str> for Reply {
    fn eq(&self, text: &&str) -> bool {
        self.as_bytes() == Some(text.as_bytes())
    }
}

impl PartialEq<String> for Reply {
    fn eq(&self, text: &String) -> bool {
        *self == text.as_str()
    }
}

impl PartialEq<i64> for Reply {
    fn eq(&self, value: &i64) -> bool {
        *self == Reply::Int(*value)
    }
}

impl<T, const N: usize> PartialEq<[T; N]> for Reply
where
    Reply: PartialEq<T>,
{
    fn eq(&self, expected: &[T; N]) -> bool {
        self.as_items().is_some_and(|items| items == expected.as_slice())
    }
}

impl std::ops::Index<usize> for Reply {
    type Output = Reply;

    #[track_caller]
    fn index(&self, index: usize) -> &Reply {
        let Some(item) = self.items().get(index) else { panic!("no item {index} in {self:?}") };
        item
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Reply::Simple(text) => write!(f, "+{text}"),
            Reply::Error(text) => write!(f, "-{text}"),
            Reply::Double(text) => write!(f, ",{text}"),
            Reply::BigNumber(text) => write!(f, "({text}"),
            Reply::Int(value) => write!(f, ":{value}"),
            Reply::Bool(value) => write!(f, "#{value}"),
            Reply::Bulk(bytes) => f.write_str(&abridged(bytes)),
            Reply::Verbatim(bytes) => write!(f, "={}", abridged(bytes)),
            Reply::Nil => f.write_str("$-1"),
            Reply::NilArray => f.write_str("*-1"),
            Reply::Null => f.write_str("_"),
            Reply::Array(items) => write!(f, "{items:?}"),
            Reply::Map(items) => write!(f, "%{items:?}"),
            Reply::Set(items) => write!(f, "~{items:?}"),
            Reply::Push(items) => write!(f, ">{items:?}"),
            Reply::Attributed(items) => write!(f, "|{items:?}"),
        }
    }
}
