//! The `bit` library: operations on 32 bits, with signed results.

use mlua::{Lua, Table};

use super::native::{Arguments, Outcome, define};

/// Adding 2^52 + 2^51 rounds to the nearest even number, and leaves it in the low bits.
fn bits(args: &Arguments, at: usize) -> Outcome<i32> {
    Ok((args.number(at)? + (3u64 << 51) as f64).to_bits() as i32)
}

type Binary = fn(i32, i32) -> i32;

pub fn open(lua: &Lua) -> mlua::Result<Table> {
    let bit = lua.create_table()?;
    define(lua, &bit, "tobit", |_, args| bits(args, 1))?;
    define(lua, &bit, "bnot", |_, args| Ok(!bits(args, 1)?))?;
    define(lua, &bit, "bswap", |_, args| Ok(bits(args, 1)?.swap_bytes()))?;
    let folds: [(&str, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, fold) in folds {
        define(lua, &bit, name, move |_, args| {
            (2..=args.count).rev().try_fold(bits(args, 1)?, |all, at| Ok(fold(all, bits(args, at)?)))
        })?;
    }
    let shifts: [(&str, Binary); 5] = [
        ("lshift", |value, by| value << by),
        ("rshift", |value, by| (value as u32 >> by) as i32),
        ("arshift", |value, by| value >> by),
        ("rol", |value, by| value.rotate_left(by as u32)),
        ("ror", |value, by| value.rotate_right(by as u32)),
    ];
    for (name, shift) in shifts {
        define(lua, &bit, name, move |_, args| Ok(shift(bits(args, 1)?, bits(args, 2)? & 31)))?;
    }
    define(lua, &bit, "tohex", |_, args| {
        let (value, digits) = (bits(args, 1)?, if args.count < 2 { 8 } else { bits(args, 2)? });
        let hex = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
        Ok(hex[8 - digits.unsigned_abs().min(8) as usize..].to_owned())
    })?;
    Ok(bit)
}
