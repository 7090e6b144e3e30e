//! Redis's conversions between replies and Lua values.

use mlua::{IntoLua, Lua, Table, Value};

use super::native::{Outcome, as_number, check_size, fail};
use super::number;
use crate::resp::{Protocol, bulk, elements, integer, write};

/// Redis stops a table that contains itself at a similar depth.
const MAX_DEPTH: usize = 2000;

/// The part of `text` that C would see.
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

/// `{err = message}`, where a message without a code gets `ERR`.
pub fn error_table(lua: &Lua, message: &[u8]) -> mlua::Result<Table> {
    let message = until_nul(message);
    let (code, text) = match memchr::memchr(b' ', message) {
        Some(space) => (&message[..space], &message[space + 1..]),
        None => (&b"ERR"[..], message),
    };
    lua.create_table_from([("err", lua.create_string([code, b" ", trim_line_ends(text)].concat())?)])
}

fn trim_line_ends(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

fn wrapped(lua: &Lua, name: &str, value: impl IntoLua) -> Outcome<Value> {
    Ok(Value::Table(lua.create_table_from([(name, value)])?))
}

/// One whole reply as a script sees it.
pub fn to_lua(lua: &Lua, reply: &[u8]) -> Outcome<Value> {
    let Some(end) = memchr::memchr(b'\n', reply).filter(|&end| end >= 2) else {
        return fail("a reply is malformed");
    };
    let (line, rest) = (&reply[1..end - 1], &reply[end + 1..]);
    let body = &rest[..rest.len().saturating_sub(2)];
    let mut items = elements(reply).unwrap_or_default();
    match reply[0] {
        b'$' | b'*' if line == b"-1" => Ok(Value::Boolean(false)),
        b'$' => Ok(Value::String(lua.create_string(bulk(reply).unwrap_or_default())?)),
        b':' => Ok(Value::Number(integer(line).unwrap_or(0) as f64)),
        b'#' => Ok(Value::Boolean(line == b"t")),
        b'+' => wrapped(lua, "ok", lua.create_string(line)?),
        b'(' => wrapped(lua, "big_number", lua.create_string(line)?),
        b',' => wrapped(lua, "double", String::from_utf8_lossy(line).parse().unwrap_or(f64::NAN)),
        kind @ (b'-' | b'!') => {
            let error = error_table(lua, if kind == b'-' { line } else { body })?;
            error.raw_set("ignore_error_stats_update", true)?;
            Ok(Value::Table(error))
        }
        b'=' if body.len() >= "txt:".len() => {
            let text = lua.create_table()?;
            text.raw_set("string", lua.create_string(&body[4..])?)?;
            text.raw_set("format", lua.create_string(&body[..3])?)?;
            wrapped(lua, "verbatim_string", text)
        }
        b'*' => {
            let array = lua.create_table()?;
            for (at, item) in items.enumerate() {
                array.raw_seti(at + 1, to_lua(lua, item)?)?;
            }
            Ok(Value::Table(array))
        }
        kind @ (b'%' | b'~') => {
            let table = lua.create_table()?;
            while let Some(key) = items.next() {
                let key = to_lua(lua, key)?;
                let value = if kind == b'%' { items.next().unwrap_or_default() } else { b"#t\r\n" };
                table.raw_set(key, to_lua(lua, value)?)?;
            }
            wrapped(lua, if kind == b'%' { "map" } else { "set" }, table)
        }
        _ => Ok(Value::Nil),
    }
}

/// Writes what a script returns.
pub struct Encoder {
    pub out: Vec<u8>,
    pub client: Protocol,
    /// What the script has chosen with `redis.setresp`.
    pub script: Protocol,
    pub version: u32,
}

impl Encoder {
    pub fn value(&mut self, value: &Value, depth: usize) -> Outcome<()> {
        match value {
            _ if depth > MAX_DEPTH => self.error(b"ERR reached lua stack limit"),
            Value::String(text) => write::bulk(&mut self.out, text.as_bytes()),
            &Value::Boolean(truth) => match (self.script, self.client) {
                (Protocol::Resp3, Protocol::Resp3) => self.line(b'#', if truth { b"t" } else { b"f" }),
                (Protocol::Resp2, _) if !truth => write::null(&mut self.out, self.client),
                _ => write::integer(&mut self.out, u8::from(truth)),
            },
            Value::Table(table) => self.table(table, depth + 1)?,
            other => match as_number(other) {
                Some(value) => write::integer(&mut self.out, number::truncate(value)),
                None => write::null(&mut self.out, self.client),
            },
        }
        check_size(self.out.len())
    }

    pub fn error(&mut self, message: &[u8]) {
        write::error(&mut self.out, trim_line_ends(until_nul(message)));
    }

    fn table(&mut self, table: &Table, depth: usize) -> Outcome<()> {
        if let Value::String(message) = table.raw_get("err")? {
            self.error(&message.as_bytes());
        } else if let Value::String(status) = table.raw_get("ok")? {
            self.line(b'+', until_nul(&status.as_bytes()));
        } else if let Some(double) = as_number(&table.raw_get("double")?) {
            self.line_or_bulk(b',', number::for_redis(double, self.version).as_bytes());
        } else if let Value::String(digits) = table.raw_get("big_number")? {
            self.line_or_bulk(b'(', &digits.as_bytes());
        } else if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
            && let Value::String(format) = verbatim.raw_get("format")?
            && let Value::String(text) = verbatim.raw_get("string")?
        {
            self.verbatim(until_nul(&format.as_bytes()), &text.as_bytes());
        } else if let Value::Table(map) = table.raw_get("map")? {
            write::map(&mut self.out, self.client, map.pairs::<Value, Value>().count());
            for pair in map.pairs() {
                let (key, value) = pair?;
                self.value(&key, depth)?;
                self.value(&value, depth)?;
            }
        } else if let Value::Table(set) = table.raw_get("set")? {
            let kind = if self.client == Protocol::Resp3 { b'~' } else { b'*' };
            self.line(kind, set.pairs::<Value, Value>().count().to_string().as_bytes());
            for pair in set.pairs::<Value, Value>() {
                self.value(&pair?.0, depth)?;
            }
        } else {
            write::array(&mut self.out, table.sequence_values::<Value>().count());
            for item in table.sequence_values() {
                self.value(&item?, depth)?;
            }
        }
        Ok(())
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        let start = self.out.len();
        write::error(&mut self.out, text);
        self.out[start] = kind;
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) {
        let start = self.out.len();
        self.line(kind, text);
        if self.client == Protocol::Resp2 {
            let line = self.out.split_off(start);
            write::bulk(&mut self.out, &line[1..line.len() - 2]);
        }
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) {
        if self.client == Protocol::Resp2 {
            return write::bulk(&mut self.out, text);
        }
        let start = self.out.len();
        write::bulk(&mut self.out, [&[format, b"   "].concat()[..3], b":", text].concat());
        self.out[start] = b'=';
    }
}
