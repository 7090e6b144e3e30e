//! Functions that a script cannot tell from Redis's C functions.
//!
//! mlua raises a Rust error as userdata, where scripts expect strings and tables, and it can hold
//! fewer values at once than `unpack` yields. So a few lines stand between, on Lua's own stack.
//!
//! They are the only unsafe code of the interpreter. Each uses fewer than the 20 free slots that
//! Lua gives a C function, and owns nothing to drop, so a Lua error may jump over it.

use std::ffi::c_int;

use mlua::{Function, IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value, ffi, lua_State};

use crate::lua::frame::MAX_PAYLOAD;

pub const READ_ONLY: &str = "Attempt to modify a readonly table";

/// What a Rust function tells [`enter`] to do. Any other number is that of a bad argument.
const RETURN: c_int = -1;
const RAISE: c_int = -2;
const RAISE_HERE: c_int = -3;

pub type Outcome<T> = Result<T, Fault>;

pub enum Fault {
    /// Raised as it is.
    Value(Value),
    /// Raised behind the caller's file and line.
    Message(String),
    /// Raised as "bad argument #n to 'name' (…)".
    Argument(usize, String),
}

impl From<mlua::Error> for Fault {
    fn from(error: mlua::Error) -> Fault {
        Fault::Message(describe(&error))
    }
}

pub fn describe(error: &mlua::Error) -> String {
    match error {
        mlua::Error::MemoryError(_) => "not enough memory".into(),
        mlua::Error::SyntaxError { message, .. } | mlua::Error::RuntimeError(message) => {
            message.split("\nstack traceback:").next().unwrap_or_default().into()
        }
        other => other.to_string(),
    }
}

pub fn fail<T>(message: impl Into<String>) -> Outcome<T> {
    Err(Fault::Message(message.into()))
}

/// Tables can share their parts, so a small value can have an encoding of any size.
pub fn check_size(size: usize) -> Outcome<()> {
    if size > MAX_PAYLOAD { fail("not enough memory") } else { Ok(()) }
}

/// As Lua's `type`.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

/// The value of a number. mlua presents the whole ones as integers, which Lua 5.1 does not have.
pub fn as_number(value: &Value) -> Option<f64> {
    value.as_number().or(value.as_integer().map(|whole| whole as f64))
}

/// The arguments of a call, counted from 1.
pub struct Arguments<'a> {
    lua: &'a Lua,
    values: Table,
    pub count: usize,
}

impl Arguments<'_> {
    pub fn get(&self, at: usize) -> Outcome<Value> {
        Ok(self.values.raw_get(at)?)
    }

    pub fn number(&self, at: usize) -> Outcome<f64> {
        self.lua.coerce_number(self.get(at)?)?.ok_or_else(|| self.expected(at, "number"))
    }

    pub fn integer(&self, at: usize) -> Outcome<i64> {
        self.number(at).map(super::number::truncate)
    }

    pub fn integer_or(&self, at: usize, default: i64) -> Outcome<i64> {
        if self.get(at)?.is_nil() { Ok(default) } else { self.integer(at) }
    }

    pub fn string(&self, at: usize) -> Outcome<LuaString> {
        self.lua.coerce_string(self.get(at)?)?.ok_or_else(|| self.expected(at, "string"))
    }

    pub fn expected(&self, at: usize, kind: &str) -> Fault {
        let found = self.get(at).ok().filter(|_| at <= self.count).map_or("no value", |it| type_name(&it));
        Fault::Argument(at, format!("{kind} expected, got {found}"))
    }
}

/// Sets `table[name]` to a function.
pub fn define<R: IntoLuaMulti>(
    lua: &Lua,
    table: &Table,
    name: &str,
    body: impl Fn(&Lua, &Arguments) -> Outcome<R> + 'static,
) -> mlua::Result<()> {
    table.raw_set(name, function(lua, Box::new(move |lua, args| Ok(body(lua, args)?.into_lua_multi(lua)?)))?)
}

type Body = Box<dyn Fn(&Lua, &Arguments) -> Outcome<MultiValue>>;

fn function(lua: &Lua, body: Body) -> mlua::Result<Function> {
    let inner = lua.create_function(move |lua, (values, count)| {
        match body(lua, &Arguments { lua, values, count }) {
            Ok(results) => (RETURN, results).into_lua_multi(lua),
            Err(Fault::Value(value)) => (RAISE, value).into_lua_multi(lua),
            Err(Fault::Message(message)) => (RAISE_HERE, message).into_lua_multi(lua),
            Err(Fault::Argument(at, message)) => (at, message).into_lua_multi(lua),
        }
    })?;
    closure(lua, enter, inner)
}

/// One of Lua's own functions, which now refuses a first argument that is a key of `views`.
pub fn refusing(lua: &Lua, original: Function, views: &Table) -> mlua::Result<Function> {
    closure(lua, refuse, (original, views, READ_ONLY))
}

/// One of Lua's own functions, which now takes `views[first]` for its first argument, if there is one.
pub fn seeing_through(lua: &Lua, original: Function, views: &Table) -> mlua::Result<Function> {
    closure(lua, see_through, (original, views))
}

/// Redis's `pcall`, which gives the text of an error table in place of the table.
pub fn pcall(lua: &Lua) -> mlua::Result<Function> {
    closure(lua, protect, ())
}

fn closure(lua: &Lua, body: ffi::lua_CFunction, upvalues: impl IntoLuaMulti) -> mlua::Result<Function> {
    // SAFETY: the stack holds the upvalues and nothing else.
    unsafe { lua.exec_raw(upvalues, |state| ffi::lua_pushcclosure(state, body, ffi::lua_gettop(state))) }
}

unsafe extern "C-unwind" fn enter(state: *mut lua_State) -> c_int {
    // SAFETY: see the module. The upvalue returns an order, and a string with each but `RETURN` and `RAISE`.
    unsafe {
        let count = ffi::lua_gettop(state);
        ffi::lua_createtable(state, count, 0);
        ffi::lua_insert(state, 1);
        for at in (1..=count).rev() {
            ffi::lua_rawseti(state, 1, at.into());
        }
        ffi::lua_pushvalue(state, ffi::lua_upvalueindex(1));
        ffi::lua_insert(state, 1);
        ffi::lua_pushinteger(state, count.into());
        ffi::lua_call(state, 2, ffi::LUA_MULTRET);
        match ffi::lua_tointeger(state, 1) as c_int {
            RETURN => ffi::lua_gettop(state) - 1,
            RAISE => ffi::lua_error(state),
            RAISE_HERE => {
                ffi::luaL_where(state, 1);
                ffi::lua_insert(state, 2);
                ffi::lua_concat(state, 2);
                ffi::lua_error(state)
            }
            at => ffi::luaL_argerror(state, at, ffi::lua_tostring(state, 2)),
        }
    }
}

/// Runs the first upvalue in this function's own frame, so that its errors name the script's line.
///
/// # Safety
///
/// That function must use no upvalues of its own.
unsafe fn original(state: *mut lua_State) -> c_int {
    unsafe { ffi::lua_tocfunction(state, ffi::lua_upvalueindex(1)).map_or(0, |function| function(state)) }
}

/// Pushes what the second upvalue has for the first argument, and says whether that is anything.
///
/// # Safety
///
/// Lua must have called the running C closure, and its second upvalue must be a table.
unsafe fn look_up_view(state: *mut lua_State) -> bool {
    unsafe {
        if ffi::lua_gettop(state) == 0 {
            return false;
        }
        ffi::lua_pushvalue(state, 1);
        let is_view = ffi::lua_rawget(state, ffi::lua_upvalueindex(2)) != ffi::LUA_TNIL;
        ffi::lua_pop(state, (!is_view).into());
        is_view
    }
}

unsafe extern "C-unwind" fn refuse(state: *mut lua_State) -> c_int {
    // SAFETY: see the module.
    unsafe {
        if look_up_view(state) {
            ffi::lua_pushvalue(state, ffi::lua_upvalueindex(3));
            ffi::lua_error(state);
        }
        original(state)
    }
}

unsafe extern "C-unwind" fn see_through(state: *mut lua_State) -> c_int {
    // SAFETY: see the module.
    unsafe {
        if look_up_view(state) {
            ffi::lua_replace(state, 1);
        }
        original(state)
    }
}

unsafe extern "C-unwind" fn protect(state: *mut lua_State) -> c_int {
    // SAFETY: see the module. The results may fill the stack, so `true` goes below them beforehand.
    unsafe {
        ffi::luaL_checkany(state, 1);
        ffi::lua_pushboolean(state, 1);
        ffi::lua_insert(state, 1);
        if ffi::lua_pcall(state, ffi::lua_gettop(state) - 2, ffi::LUA_MULTRET, 0) == 0 {
            return ffi::lua_gettop(state);
        }
        ffi::lua_pushboolean(state, 0);
        ffi::lua_replace(state, 1);
        if ffi::lua_type(state, 2) == ffi::LUA_TTABLE {
            ffi::lua_getfield(state, 2, c"err".as_ptr());
            if ffi::lua_isstring(state, 3) != 0 {
                ffi::lua_replace(state, 2);
            }
        }
        ffi::lua_settop(state, 2);
        2
    }
}
