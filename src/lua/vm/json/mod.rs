//! The `cjson` library and its settings.
//!
//! Its dialect is not quite JSON: strings are any bytes, numbers are whatever C reads, and scripts
//! see its error texts. So serde_json writes and reads the escapes, and the structure is done here.

mod decode;
mod encode;

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, MultiValue, Table, Value};

use super::native::{Arguments, Fault, Outcome, define};

/// Deeper values fail whatever a script sets, as they do in Redis once Lua's stack is full.
const MAX_DEPTH: i64 = 2000;

#[derive(Clone, Copy)]
enum Setting {
    ConvertSparse,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    /// Off, on, or written as `null`.
    EncodeInvalid,
    DecodeInvalid,
    /// Whether decoded arrays are marked, so that an empty one stays an array. Since Redis 8.4.
    MarkArrays,
}

const DEFAULTS: [i64; 10] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1, 0];
/// The field of a metatable that marks an array.
const ARRAY_MARK: &str = "__is_cjson_array";

/// The functions that show and change settings, with the setting of each argument.
const SETTERS: [(&str, &[Setting]); 8] = [
    ("encode_sparse_array", &[Setting::ConvertSparse, Setting::SparseRatio, Setting::SparseSafe]),
    ("encode_max_depth", &[Setting::EncodeDepth]),
    ("decode_max_depth", &[Setting::DecodeDepth]),
    ("encode_number_precision", &[Setting::Precision]),
    ("encode_keep_buffer", &[Setting::KeepBuffer]),
    ("encode_invalid_numbers", &[Setting::EncodeInvalid]),
    ("decode_invalid_numbers", &[Setting::DecodeInvalid]),
    ("decode_array_with_array_mt", &[Setting::MarkArrays]),
];

pub struct Settings(Cell<[i64; DEFAULTS.len()]>);

impl Settings {
    pub fn reset(&self) {
        self.0.set(DEFAULTS);
    }

    fn get(&self, setting: Setting) -> i64 {
        self.0.get()[setting as usize]
    }

    /// Takes the argument `at` unless it is nil, and returns the setting.
    fn update(&self, lua: &Lua, setting: Setting, args: &Arguments, at: usize) -> Outcome<Value> {
        let (range, words): (_, &[&str]) = match setting {
            Setting::SparseRatio | Setting::SparseSafe => (0..=i32::MAX.into(), &[]),
            Setting::EncodeDepth | Setting::DecodeDepth => (1..=i32::MAX.into(), &[]),
            Setting::Precision => (1..=14, &[]),
            Setting::EncodeInvalid => (0..=2, &["off", "on", "null"]),
            _ => (0..=1, &["off", "on"]),
        };
        let value = match args.get(at)? {
            Value::Nil => self.get(setting),
            _ if words.is_empty() => args.integer(at)?,
            Value::Boolean(is_on) => is_on.into(),
            _ => {
                let word = args.string(at)?.to_string_lossy();
                let known = words.iter().position(|known| *known == word);
                known.ok_or_else(|| Fault::Argument(at, format!("invalid option '{word}'")))? as i64
            }
        };
        if !range.contains(&value) {
            let (least, most) = range.into_inner();
            return Err(Fault::Argument(1, format!("expected integer between {least} and {most}")));
        }
        let mut all = self.0.get();
        all[setting as usize] = value;
        self.0.set(all);
        Ok(match value {
            _ if words.is_empty() => Value::Number(value as f64),
            0 | 1 => Value::Boolean(value == 1),
            _ => Value::String(lua.create_string("null")?),
        })
    }
}

pub fn open(lua: &Lua) -> mlua::Result<(Table, Rc<Settings>)> {
    let library = lua.create_table_from([("_NAME", "cjson"), ("_VERSION", "2.1.0")])?;
    let settings = Rc::new(Settings(Cell::new(DEFAULTS)));
    library.raw_set("null", Value::NULL)?;
    define(lua, &library, "new", |lua, _| Ok(open(lua)?.0))?;
    let own = settings.clone();
    define(lua, &library, "encode", move |lua, args| {
        Ok(lua.create_string(encode::encode(&own, &only(args)?.get(1)?)?)?)
    })?;
    let own = settings.clone();
    define(lua, &library, "decode", move |lua, args| {
        decode::decode(lua, &own, &only(args)?.string(1)?.as_bytes())
    })?;
    for (name, list) in SETTERS {
        let own = settings.clone();
        define(lua, &library, name, move |lua, args| -> Outcome<MultiValue> {
            if args.count > list.len() {
                return Err(Fault::Argument(list.len() + 1, "found too many arguments".into()));
            }
            list.iter().zip(1..).map(|(&setting, at)| own.update(lua, setting, args, at)).collect()
        })?;
    }
    Ok((library, settings))
}

fn only<'a>(args: &'a Arguments) -> Outcome<&'a Arguments<'a>> {
    if args.count == 1 { Ok(args) } else { Err(Fault::Argument(1, "expected 1 argument".into())) }
}
