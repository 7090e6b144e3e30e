//! What a script can see, and that it can change none of it.
//!
//! Redis patches Lua to have read-only tables. Here a script gets *views*: empty tables that read
//! through to the real ones. The few functions that bypass metatables are taught about them.

use mlua::chunk::ChunkMode;
use mlua::{Function, IntoLuaMulti, Lua, MultiValue, Table, Value};

use super::native::{self, Arguments, Outcome, READ_ONLY, define, fail};

/// What is kept as it is of Lua's base library. Current servers have dropped `getfenv`, `setfenv` and
/// `newproxy`, with which a script could reach into the next one.
const BUILTINS: &str = "_VERSION assert collectgarbage error gcinfo getmetatable ipairs rawequal
    select tonumber tostring type unpack xpcall";

pub struct Sandbox {
    /// The real table of globals, which no script ever holds.
    pub globals: Table,
    /// The real table behind each view.
    views: Table,
}

impl Sandbox {
    pub fn new(lua: &Lua) -> mlua::Result<Sandbox> {
        let (stock, globals, views) = (lua.globals(), lua.create_table()?, lua.create_table()?);
        let environment = &view(lua, &views, &globals)?;
        let sandbox = Sandbox { globals, views };
        let Sandbox { globals, views } = &sandbox;
        for name in BUILTINS.split_whitespace() {
            globals.raw_set(name, stock.get::<Value>(name)?)?;
        }
        let table: Table = stock.get("table")?;
        table.raw_set("insert", native::refusing(lua, table.get("insert")?, views)?)?;
        for name in ["rawset", "setmetatable"] {
            globals.raw_set(name, native::refusing(lua, stock.get(name)?, views)?)?;
        }
        for name in ["next", "rawget"] {
            globals.raw_set(name, native::seeing_through(lua, stock.get(name)?, views)?)?;
        }
        globals.raw_set("pcall", native::pcall(lua)?)?;
        let next: Function = globals.get("next")?;
        define(lua, globals, "pairs", move |_, args| match args.get(1)? {
            table @ Value::Table(_) => Ok((next.clone(), table, Value::Nil)),
            _ => Err(args.expected(1, "table")),
        })?;
        define(lua, globals, "loadstring", |lua, args| {
            let source = args.string(1)?;
            load(lua, args, &source.as_bytes(), &source.to_string_lossy())
        })?;
        define(lua, globals, "load", load_pieces)?;
        for name in ["coroutine", "math", "string", "table"] {
            sandbox.add_library(lua, name, &stock.get(name)?)?;
        }
        let clock: Function = stock.get::<Table>("os")?.get("clock")?;
        sandbox.add_library(lua, "os", &lua.create_table_from([("clock", clock)])?)?;
        globals.raw_set("_G", environment)?;

        let strict = lua.create_table()?;
        define(lua, &strict, "__index", |_, args| -> Outcome<()> {
            let name = args.string(2)?.to_string_lossy();
            fail(format!("Script attempted to access nonexistent global variable '{name}'"))
        })?;
        globals.set_metatable(Some(strict.clone()))?;
        // `getmetatable` returns what a metatable has under `__metatable`.
        let strings: Table = stock.get::<Function>("getmetatable")?.call("")?;
        let shown = lua.create_table_from([("__index", globals.get::<Table>("string")?)])?;
        strings.raw_set("__metatable", view(lua, views, &shown)?)?;
        if let Some(metatable) = environment.metatable() {
            metatable.raw_set("__metatable", view(lua, views, &strict)?)?;
        }
        lua.set_globals(environment.clone())?;
        Ok(sandbox)
    }

    pub fn add_library(&self, lua: &Lua, name: &str, library: &Table) -> mlua::Result<()> {
        self.globals.raw_set(name, view(lua, &self.views, library)?)
    }
}

fn view(lua: &Lua, views: &Table, real: &Table) -> mlua::Result<Table> {
    let (view, metatable) = (lua.create_table()?, lua.create_table_from([("__index", real)])?);
    define(lua, &metatable, "__newindex", |_, _| fail::<()>(READ_ONLY))?;
    metatable.raw_set("__metatable", false)?;
    view.set_metatable(Some(metatable))?;
    views.raw_set(&view, real)?;
    Ok(view)
}

/// Takes only text: Lua does not verify bytecode.
pub fn compile(lua: &Lua, source: &[u8], name: &str) -> Result<Function, String> {
    let chunk = lua.load(source).set_name(name.split('\0').next().unwrap_or_default());
    chunk.set_mode(ChunkMode::Text).into_function().map_err(|error| native::describe(&error))
}

fn load(lua: &Lua, args: &Arguments, source: &[u8], default_name: &str) -> Outcome<MultiValue> {
    let name = if args.get(2)?.is_nil() { default_name.into() } else { args.string(2)?.to_string_lossy() };
    Ok(compile(lua, source, &name).into_lua_multi(lua)?)
}

fn load_pieces(lua: &Lua, args: &Arguments) -> Outcome<MultiValue> {
    let Value::Function(reader) = args.get(1)? else { return Err(args.expected(1, "function")) };
    let mut source = Vec::new();
    loop {
        match reader.call::<Option<mlua::LuaString>>(()) {
            Ok(Some(piece)) if !piece.as_bytes().is_empty() => source.extend_from_slice(&piece.as_bytes()),
            Ok(_) => return load(lua, args, &source, "=(load)"),
            Err(error) => return Ok((Value::Nil, native::describe(&error)).into_lua_multi(lua)?),
        }
        native::check_size(source.len())?;
    }
}
