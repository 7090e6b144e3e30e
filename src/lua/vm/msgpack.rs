//! The `cmsgpack` library. Like Redis's, it knows neither the binary nor the extension types.

use mlua::{Lua, LuaString, MultiValue, Table, Value};
use rmp::{Marker, encode};

use super::native::{Arguments, Fault, Outcome, as_number, check_size, define, fail};
use super::number::truncate;

/// A table at this depth is packed as nil, which also ends one that contains itself.
const MAX_PACKED_DEPTH: usize = 16;
/// Of open tables, and of results. Lua's stack sets Redis a similar limit.
const MAX_VALUES: usize = 3900;
const TOO_MANY: &str =
    "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)";

pub fn open(lua: &Lua) -> mlua::Result<Table> {
    let library = lua.create_table_from([("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")])?;
    define(lua, &library, "pack", pack)?;
    define(lua, &library, "unpack", |lua, args| unpack(lua, args, 0, 0))?;
    define(lua, &library, "unpack_one", |lua, args| unpack(lua, args, 1, args.integer_or(2, 0)?))?;
    define(lua, &library, "unpack_limit", |lua, args| {
        unpack(lua, args, args.integer(2)?, args.integer_or(3, 0)?)
    })?;
    Ok(library)
}

fn pack(lua: &Lua, args: &Arguments) -> Outcome<LuaString> {
    if args.count == 0 {
        return Err(Fault::Argument(0, "MessagePack pack needs input.".into()));
    }
    let mut out = Vec::new();
    for at in 1..=args.count {
        write(&mut out, &args.get(at)?, 0)?;
    }
    Ok(lua.create_string(out)?)
}

/// Writing to a vector cannot fail.
fn write(out: &mut Vec<u8>, value: &Value, depth: usize) -> Outcome<()> {
    match (value, as_number(value)) {
        (Value::String(text), _) => {
            let _ = encode::write_str_len(out, text.as_bytes().len() as u32);
            out.extend_from_slice(&text.as_bytes());
        }
        (Value::Boolean(truth), _) => _ = encode::write_bool(out, *truth),
        (Value::Table(table), _) if depth < MAX_PACKED_DEPTH => write_table(out, table, depth + 1)?,
        (_, Some(number)) if truncate(number) as f64 == number => {
            _ = encode::write_sint(out, truncate(number))
        }
        (_, Some(number)) if f64::from(number as f32) == number => _ = encode::write_f32(out, number as f32),
        (_, Some(number)) => _ = encode::write_f64(out, number),
        _ => _ = encode::write_nil(out),
    }
    check_size(out.len())
}

fn write_table(out: &mut Vec<u8>, table: &Table, depth: usize) -> Outcome<()> {
    let count = table.pairs::<Value, Value>().count();
    if table.sequence_values::<Value>().count() == count {
        let _ = encode::write_array_len(out, count as u32);
        return table.sequence_values().try_for_each(|item| write(out, &item?, depth));
    }
    let _ = encode::write_map_len(out, count as u32);
    table.pairs().try_for_each(|pair| {
        let (key, value) = pair?;
        write(out, &key, depth).and_then(|()| write(out, &value, depth))
    })
}

/// With a limit or an offset, the first result is the next offset, or -1 at the end.
fn unpack(lua: &Lua, args: &Arguments, limit: i64, offset: i64) -> Outcome<MultiValue> {
    let input = args.string(1)?.as_bytes();
    let length = input.len();
    if offset < 0 || limit < 0 {
        return fail(format!("Invalid request to unpack with offset of {offset} and limit of {length}."));
    }
    let Some(rest) = input.get(offset as usize..) else {
        return fail(format!("Start offset {offset} greater than input length {length}."));
    };
    let (mut reader, mut values, is_whole) =
        (Reader { lua, rest }, MultiValue::new(), limit == 0 && offset == 0);
    while !reader.rest.is_empty() && (is_whole || values.len() < limit as usize) {
        let value = reader.value(values.len() / 2)?;
        values.push_back(value);
    }
    if !is_whole {
        let next = if reader.rest.is_empty() { -1.0 } else { (length - reader.rest.len()) as f64 };
        values.push_front(Value::Number(next));
    }
    Ok(values)
}

struct Reader<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn value(&mut self, depth: usize) -> Outcome<Value> {
        if depth > MAX_VALUES {
            return fail(TOO_MANY);
        }
        let marker = Marker::from_u8(self.take(1)?[0]);
        // The number that follows the marker, or that is part of it.
        let bits = match marker {
            Marker::FixPos(bits) | Marker::FixStr(bits) | Marker::FixArray(bits) | Marker::FixMap(bits) => {
                bits.into()
            }
            Marker::U8 | Marker::I8 | Marker::Str8 => self.bits(1)?,
            Marker::U16 | Marker::I16 | Marker::Str16 | Marker::Array16 | Marker::Map16 => self.bits(2)?,
            Marker::U32 | Marker::I32 | Marker::F32 | Marker::Str32 | Marker::Array32 | Marker::Map32 => {
                self.bits(4)?
            }
            Marker::U64 | Marker::I64 | Marker::F64 => self.bits(8)?,
            _ => 0,
        };
        Ok(match marker {
            Marker::Null => Value::Nil,
            Marker::True | Marker::False => Value::Boolean(marker == Marker::True),
            Marker::FixNeg(number) => Value::Number(number.into()),
            Marker::I8 => Value::Number((bits as i8).into()),
            Marker::I16 => Value::Number((bits as i16).into()),
            Marker::I32 => Value::Number((bits as i32).into()),
            // Redis reads the largest unsigned numbers as negative.
            Marker::FixPos(_) | Marker::U8 | Marker::U16 | Marker::U32 | Marker::U64 | Marker::I64 => {
                Value::Number(bits as i64 as f64)
            }
            Marker::F32 => Value::Number(f32::from_bits(bits as u32).into()),
            Marker::F64 => Value::Number(f64::from_bits(bits)),
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                Value::String(self.lua.create_string(self.take(bits as usize)?)?)
            }
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => {
                let array = self.lua.create_table()?;
                for at in 1..=bits as usize {
                    array.raw_seti(at, self.value(depth + 1)?)?;
                }
                Value::Table(array)
            }
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => {
                let map = self.lua.create_table()?;
                for _ in 0..bits {
                    let (key, value) = (self.value(depth + 1)?, self.value(depth + 1)?);
                    if let Err(error) = map.raw_set(key, value) {
                        let problem = self.lua.create_string(super::native::describe(&error))?;
                        return Err(Fault::Value(Value::String(problem)));
                    }
                }
                Value::Table(map)
            }
            _ => return fail("Bad data format in input."),
        })
    }

    fn take(&mut self, size: usize) -> Outcome<&'a [u8]> {
        self.rest.split_off(..size).map_or_else(|| fail("Missing bytes in input."), Ok)
    }

    fn bits(&mut self, size: usize) -> Outcome<u64> {
        Ok(self.take(size)?.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)))
    }
}
