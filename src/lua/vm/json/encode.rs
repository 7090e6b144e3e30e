//! `cjson.encode`.

use mlua::{Table, Value};
use serde_json::ser::{CharEscape, CompactFormatter, Formatter};

use super::{ARRAY_MARK, MAX_DEPTH, Setting, Settings};
use crate::lua::vm::native::{Outcome, as_number, check_size, fail, type_name};
use crate::lua::vm::number;

pub fn encode(settings: &Settings, value: &Value) -> Outcome<Vec<u8>> {
    let mut encoder = Encoder { settings, out: Vec::new() };
    encoder.value(value, 0)?;
    Ok(encoder.out)
}

fn refuse<T>(kind: &str, reason: &str) -> Outcome<T> {
    fail(format!("Cannot serialise {kind}: {reason}"))
}

struct Encoder<'a> {
    settings: &'a Settings,
    out: Vec<u8>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: i64) -> Outcome<()> {
        match (value, as_number(value)) {
            (_, Some(number)) => self.number(number)?,
            (Value::String(text), _) => self.string(&text.as_bytes()),
            (Value::Boolean(truth), _) => self.out.extend(if *truth { "true" } else { "false" }.bytes()),
            (Value::Table(table), _) => self.table(table, depth + 1)?,
            _ if value.is_nil() || value.is_null() => self.out.extend(b"null"),
            _ => return refuse(type_name(value), "type not supported"),
        }
        check_size(self.out.len())
    }

    fn number(&mut self, number: f64) -> Outcome<()> {
        let text = match self.settings.get(Setting::EncodeInvalid) {
            0 if !number.is_finite() => return refuse("number", "must not be NaN or Inf"),
            1 if number.is_nan() => "nan".into(),
            2 if !number.is_finite() => "null".into(),
            _ => number::general(number, self.settings.get(Setting::Precision) as usize),
        };
        self.out.extend(text.as_bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            let escape = match byte {
                b'"' => CharEscape::Quote,
                b'\\' => CharEscape::ReverseSolidus,
                b'/' => CharEscape::Solidus,
                0x08 => CharEscape::Backspace,
                0x0c => CharEscape::FormFeed,
                b'\n' => CharEscape::LineFeed,
                b'\r' => CharEscape::CarriageReturn,
                b'\t' => CharEscape::Tab,
                ..0x20 | 0x7f => CharEscape::AsciiControl(byte),
                _ => {
                    self.out.push(byte);
                    continue;
                }
            };
            let _ = CompactFormatter.write_char_escape(&mut self.out, escape);
        }
        self.out.push(b'"');
    }

    fn table(&mut self, table: &Table, depth: i64) -> Outcome<()> {
        if depth > self.settings.get(Setting::EncodeDepth).min(MAX_DEPTH) {
            return fail(format!("Cannot serialise, excessive nesting ({depth})"));
        }
        if let Some(length) = self.array_length(table)? {
            self.out.push(b'[');
            for at in 1..=length {
                self.out.extend((at > 1).then_some(b','));
                self.value(&table.raw_get(at)?, depth)?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        for (at, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.out.extend((at > 0).then_some(b','));
            match (&key, as_number(&key)) {
                (Value::String(name), _) => self.string(&name.as_bytes()),
                (_, Some(number)) => {
                    self.out.push(b'"');
                    self.number(number)?;
                    self.out.push(b'"');
                }
                _ => return refuse(type_name(&key), "table key must be a number or string"),
            }
            self.out.push(b':');
            self.value(&value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    /// `None` for a table that is written as an object, as an empty one is.
    fn array_length(&self, table: &Table) -> Outcome<Option<i64>> {
        if table.metatable().is_some_and(|metatable| metatable.raw_get(ARRAY_MARK).unwrap_or(false)) {
            return Ok(Some(table.raw_len() as i64));
        }
        let (mut last, mut items) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            match pair?.0 {
                Value::Integer(index) if (1..=i32::MAX.into()).contains(&index) => last = index.max(last),
                _ => return Ok(None),
            }
            items += 1;
        }
        let ratio = self.settings.get(Setting::SparseRatio);
        let is_sparse = ratio > 0 && last > items * ratio && last > self.settings.get(Setting::SparseSafe);
        if is_sparse && self.settings.get(Setting::ConvertSparse) == 0 {
            return refuse("table", "excessively sparse array");
        }
        Ok((last > 0 && !is_sparse).then_some(last))
    }
}
