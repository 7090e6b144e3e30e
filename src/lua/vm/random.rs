//! Redis's `math.random`, which is POSIX's `lrand48` on every platform.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, Table};

use super::native::{Fault, define, fail};

#[derive(Default)]
pub struct Random(Cell<u64>);

impl Random {
    pub fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330e);
    }

    /// At least 0, and less than 1.
    fn fraction(&self) -> f64 {
        self.0.set(self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48));
        f64::from((self.0.get() >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

pub fn open(lua: &Lua, math: &Table) -> mlua::Result<Rc<Random>> {
    let random = Rc::new(Random::default());
    let (drawn, seeded) = (random.clone(), random.clone());
    define(lua, math, "random", move |_, args| {
        let fraction = drawn.fraction();
        let (low, high) = match args.count {
            0 => return Ok(fraction),
            1 => (1, args.integer(1)? as i32),
            2 => (args.integer(1)? as i32, args.integer(2)? as i32),
            _ => return fail("wrong number of arguments"),
        };
        if low > high {
            return Err(Fault::Argument(args.count, "interval is empty".into()));
        }
        Ok((fraction * f64::from(high.wrapping_sub(low).wrapping_add(1))).floor() + f64::from(low))
    })?;
    define(lua, math, "randomseed", move |_, args| args.integer(1).map(|seed| seeded.seed(seed as u32)))?;
    Ok(random)
}
