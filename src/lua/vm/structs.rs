//! The `struct` library, with the sizes of a 64-bit machine.

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::convert::until_nul;
use super::native::{Arguments, Fault, Outcome, check_size, define, fail};
use super::number::truncate_unsigned;

const MAX_INTEGER_SIZE: usize = 32;
/// Lua's limit for the values of one call.
const MAX_RESULTS: usize = 7900;

pub fn open(lua: &Lua) -> mlua::Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", pack)?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", size)?;
    Ok(library)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// Of a given size, or with 0 of the size that the previous value says.
    Chars,
    /// Ends with a zero byte.
    Terminated,
    /// Changes how the later ones are laid out.
    Option,
    Unknown(u8),
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Format<'a> {
        Format { rest: until_nul(text), is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next item and its size. Moves `position` to where the item starts.
    fn next(&mut self, position: &mut usize) -> Outcome<Option<(Kind, usize)>> {
        let Some(&letter) = self.rest.split_off_first() else { return Ok(None) };
        let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
        let (kind, size) = match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.number(4)? {
                size @ ..=MAX_INTEGER_SIZE => (integer, size),
                size => {
                    return fail(format!("integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"));
                }
            },
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Float, 8),
            b'x' => (Kind::Padding, 1),
            b'c' => (Kind::Chars, self.number(1)?),
            b's' => (Kind::Terminated, 0),
            b' ' => (Kind::Option, 0),
            b'<' | b'>' => {
                self.is_big_endian = letter == b'>';
                (Kind::Option, 0)
            }
            b'!' => {
                self.alignment = self.number(8)?;
                if !self.alignment.is_power_of_two() {
                    return fail(format!("alignment {} is not a power of 2", self.alignment));
                }
                (Kind::Option, 0)
            }
            other => (Kind::Unknown(other), 0),
        };
        if size > 0 && kind != Kind::Chars {
            let unit = size.min(self.alignment);
            *position = position.saturating_add((unit - (*position & (unit - 1))) & (unit - 1));
        }
        Ok(Some((kind, size)))
    }

    fn number(&mut self, default: usize) -> Outcome<usize> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|it| it.is_ascii_digit()).count());
        match String::from_utf8_lossy(digits).parse::<i32>() {
            Ok(number) => Ok(number as usize),
            Err(_) if digits.is_empty() => Ok(default),
            Err(_) => fail("integral size overflow"),
        }
    }

    fn write(&self, out: &mut Vec<u8>, bits: u64, size: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let shift = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian { bytes.iter().fold(0, shift) } else { bytes.iter().rfold(0, shift) }
    }
}

fn unknown(letter: u8) -> Fault {
    Fault::Argument(1, format!("invalid format option '{}'", char::from(letter)))
}

fn pack(lua: &Lua, args: &Arguments) -> Outcome<LuaString> {
    let text = args.string(1)?.as_bytes();
    let (mut format, mut out, mut position, mut at) = (Format::new(&text), Vec::new(), 0, 1);
    // Redis calls the first missing argument nil.
    let missing = |at, kind| Fault::Argument(at, format!("{kind} expected, got nil"));
    while let Some((kind, size)) = format.next(&mut position)? {
        out.resize(position, 0);
        match kind {
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                at += 1;
                let number = if at > args.count { Err(missing(at, "number")) } else { args.number(at) }?;
                let bits = match kind {
                    Kind::Float if size == 4 => (number as f32).to_bits().into(),
                    Kind::Float => number.to_bits(),
                    _ => truncate_unsigned(number),
                };
                format.write(&mut out, bits, size);
            }
            Kind::Chars | Kind::Terminated => {
                at += 1;
                let text =
                    if at > args.count { Err(missing(at, "string")) } else { args.string(at) }?.as_bytes();
                let part = text.get(..if size == 0 { text.len() } else { size });
                out.extend_from_slice(
                    part.ok_or_else(|| Fault::Argument(at + 1, "string too short".into()))?,
                );
                out.extend((kind == Kind::Terminated).then_some(0));
            }
            Kind::Padding => out.push(0),
            Kind::Option => {}
            Kind::Unknown(letter) => return Err(unknown(letter)),
        }
        position = out.len();
        check_size(position)?;
    }
    Ok(lua.create_string(out)?)
}

fn unpack(lua: &Lua, args: &Arguments) -> Outcome<MultiValue> {
    let (text, data) = (args.string(1)?.as_bytes(), args.string(2)?.as_bytes());
    let Some(mut position) = (args.integer_or(3, 1)? as usize).checked_sub(1) else {
        return Err(Fault::Argument(3, "offset must be 1 or greater".into()));
    };
    let (mut format, mut values) = (Format::new(&text), MultiValue::new());
    while let Some((kind, mut size)) = format.next(&mut position)? {
        let take = |size| {
            let bytes = data.get(position..).and_then(|rest| rest.get(..size));
            bytes.ok_or_else(|| Fault::Argument(2, "data string too short".into()))
        };
        let bytes = take(size)?;
        if values.len() > MAX_RESULTS {
            return fail("stack overflow (too many results)");
        }
        match kind {
            Kind::Unsigned => values.push_back(Value::Number(format.read(bytes) as f64)),
            Kind::Signed => {
                // Beyond eight bytes Redis shifts by more than the width, which x86 takes modulo 64.
                let (bits, sign) =
                    (format.read(bytes), u64::MAX.wrapping_shl((size as u32 * 8).wrapping_sub(1)));
                values.push_back(Value::Number(
                    if bits & sign == 0 { bits } else { bits | sign } as i64 as f64
                ));
            }
            Kind::Float if size == 4 => {
                values.push_back(Value::Number(f32::from_bits(format.read(bytes) as u32).into()));
            }
            Kind::Float => values.push_back(Value::Number(f64::from_bits(format.read(bytes)))),
            Kind::Chars => {
                if size == 0 {
                    match lua.coerce_number(values.pop_back().unwrap_or_default())? {
                        Some(previous) => size = truncate_unsigned(previous) as usize,
                        None => return fail("format 'c0' needs a previous size"),
                    }
                }
                values.push_back(Value::String(lua.create_string(take(size)?)?));
            }
            Kind::Terminated => {
                let Some(length) = memchr::memchr(0, &data[position..]) else {
                    return fail("unfinished string in data");
                };
                values.push_back(Value::String(lua.create_string(take(length)?)?));
                size = length + 1;
            }
            Kind::Padding | Kind::Option => {}
            Kind::Unknown(letter) => return Err(unknown(letter)),
        }
        position += size;
    }
    values.push_back(Value::Number(position.wrapping_add(1) as i64 as f64));
    Ok(values)
}

fn size(_: &Lua, args: &Arguments) -> Outcome<usize> {
    let text = args.string(1)?.as_bytes();
    let (mut format, mut position) = (Format::new(&text), 0);
    while let Some(item) = format.next(&mut position)? {
        match item {
            (Kind::Terminated, _) => return Err(Fault::Argument(1, "option 's' has no fixed size".into())),
            (Kind::Chars, 0) => return Err(Fault::Argument(1, "option 'c0' has no fixed size".into())),
            (Kind::Unknown(letter), _) if !letter.is_ascii_alphanumeric() => return Err(unknown(letter)),
            (_, size) => position += size,
        }
    }
    Ok(position)
}
