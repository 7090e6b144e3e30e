//! Lua 5.1 as Redis presents it to scripts and functions.

mod api;
mod bit;
mod convert;
mod json;
mod msgpack;
mod native;
mod number;
mod random;
mod sandbox;
mod structs;

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;

use mlua::state::{GcIncParams, GcMode};
use mlua::{Function, Lua, LuaOptions, StdLib, Table, Value};

use super::MAX_MEMORY;
use super::child::Proxy;
use super::frame::Run;
use super::shebang::{self, Writes};
use crate::resp::Protocol;
use api::Session;
use convert::Encoder;
use native::{Arguments, Fault, Outcome, define, fail};
use sandbox::Sandbox;

/// A source, and what it compiles to as a script and as a library.
struct Source {
    text: Vec<u8>,
    chunks: [Option<Function>; 2],
}

pub struct Vm {
    lua: Lua,
    sandbox: Sandbox,
    redis: Table,
    session: Rc<Session>,
    random: Rc<random::Random>,
    json: Rc<json::Settings>,
    /// Notes in `origin` where an error was raised, while the stack is still there.
    on_error: Function,
    origin: Rc<Cell<Option<String>>>,
    /// By SHA.
    sources: HashMap<Vec<u8>, Source>,
}

impl Vm {
    pub fn new(proxy: Rc<Proxy>) -> mlua::Result<Vm> {
        let libraries = StdLib::TABLE | StdLib::STRING | StdLib::MATH | StdLib::OS;
        let lua = Lua::new_with(libraries, LuaOptions::default())?;
        lua.set_memory_limit(MAX_MEMORY)?;
        let session = Rc::new(Session {
            proxy,
            protocol: Cell::default(),
            writes: Cell::default(),
            version: Cell::default(),
            valkey: Cell::default(),
        });
        let random = random::open(&lua, &lua.globals().get("math")?)?;
        let (sandbox, redis, (cjson, json)) =
            (Sandbox::new(&lua)?, api::open(&lua, &session)?, json::open(&lua)?);
        sandbox.add_library(&lua, "redis", &redis)?;
        // Valkey's name for it.
        sandbox.globals.raw_set("server", sandbox.globals.get::<Table>("redis")?)?;
        sandbox.add_library(&lua, "cjson", &cjson)?;
        sandbox.add_library(&lua, "cmsgpack", &msgpack::open(&lua)?)?;
        sandbox.add_library(&lua, "struct", &structs::open(&lua)?)?;
        sandbox.add_library(&lua, "bit", &bit::open(&lua)?)?;
        let origin = Rc::new(Cell::new(None));
        let noted = origin.clone();
        let on_error = lua.create_function(move |lua, error: Value| {
            noted.set(origin_of_error(lua));
            Ok(error)
        })?;
        Ok(Vm { lua, sandbox, redis, session, random, json, on_error, origin, sources: HashMap::new() })
    }

    pub fn memory(&self) -> usize {
        self.lua.used_memory()
    }

    pub fn compiles(&self, source: &[u8]) -> bool {
        sandbox::compile(&self.lua, shebang::code(source), "@user_script").is_ok()
    }

    /// Returns the reply for the client.
    pub fn run(&mut self, run: &Run) -> Vec<u8> {
        let mut reply =
            Encoder { out: Vec::new(), client: run.protocol, script: Protocol::Resp2, version: run.version };
        if let Err(fault) = self.run_into(run, &mut reply) {
            let problem = match fault {
                Fault::Message(problem) | Fault::Argument(_, problem) => problem,
                Fault::Value(value) => value.to_string().unwrap_or_default(),
            };
            reply.out.clear();
            reply.error(format!("ERR {problem}").as_bytes());
        }
        reply.out
    }

    fn run_into(&mut self, run: &Run, reply: &mut Encoder) -> Outcome<()> {
        self.reset(run)?;
        let (chunk, writes) = self.chunk(run)?;
        let (keys, args) = (self.strings(&run.keys)?, self.strings(&run.args)?);
        let (entry, writes) = match run.function {
            Some(name) => {
                let (function, writes) = self.register(&chunk, name)?;
                (function.bind((keys, args))?, writes)
            }
            None => {
                self.sandbox.globals.raw_set("KEYS", keys)?;
                self.sandbox.globals.raw_set("ARGV", args)?;
                (chunk, writes)
            }
        };
        if run.read_only && matches!(writes, Writes::Yes | Writes::EvenIfFull) {
            return fail("Can not execute a script with write flag using *_ro command.");
        }
        self.session.writes.set(if run.read_only { Writes::No } else { writes });
        let (is_ok, result): (bool, Value) = self.builtin("xpcall")?.call((entry, &self.on_error))?;
        if is_ok {
            reply.script = self.session.protocol.get();
            return reply.value(&result, 0);
        }
        let mut message = self.message_of(result)?;
        if let Some(origin) = self.origin.take() {
            message.extend(b" script: ");
            if !run.valkey.has_lua_module() {
                message.extend([run.function.unwrap_or(run.sha), b", "].concat());
            }
            message.extend(format!("on {origin}.").bytes());
        }
        reply.error(&message);
        Ok(())
    }

    /// Undoes all that the last script can have changed.
    fn reset(&self, run: &Run) -> Outcome<()> {
        self.lua.gc_set_mode(GcMode::Incremental(GcIncParams::default().pause(200).step_multiplier(200)));
        self.lua.gc_restart();
        self.sandbox.globals.raw_set("KEYS", Value::Nil)?;
        self.sandbox.globals.raw_set("ARGV", Value::Nil)?;
        self.json.reset();
        self.random.seed(run.seed);
        self.origin.set(None);
        self.session.protocol.set(Protocol::Resp2);
        if self.session.version.replace(run.version) != run.version {
            self.redis.raw_set("REDIS_VERSION", dotted(run.version))?;
            self.redis.raw_set("REDIS_VERSION_NUM", run.version)?;
        }
        if self.session.valkey.replace(run.valkey) != run.valkey {
            let version = Some(run.valkey.0).filter(|&version| version != 0);
            self.redis.raw_set("SERVER_NAME", version.map(|_| "valkey"))?;
            self.redis.raw_set("VALKEY_VERSION", version.map(dotted))?;
            self.redis.raw_set("VALKEY_VERSION_NUM", version)?;
        }
        Ok(())
    }

    fn chunk(&mut self, run: &Run) -> Outcome<(Function, Writes)> {
        let new = || Source { text: run.source.to_vec(), chunks: [None, None] };
        let source = self.sources.entry(run.sha.to_vec()).or_insert_with(new);
        let (name, writes) = match run.function {
            Some(_) => ("@user_function", Writes::Undeclared),
            None => ("@user_script", shebang::read(&source.text, run.valkey).map_err(Fault::Message)?),
        };
        let chunk = match &mut source.chunks[usize::from(run.function.is_some())] {
            Some(chunk) => chunk,
            missing => match sandbox::compile(&self.lua, shebang::code(&source.text), name) {
                Ok(chunk) => missing.insert(chunk),
                Err(problem) => return fail(format!("Error compiling script (new function): {problem}")),
            },
        };
        Ok((chunk.clone(), writes))
    }

    /// Runs a library, which a node has accepted, for the function that it registers as `name`.
    ///
    /// That happens for each call, so that a replay finds the library's variables as the first run did.
    fn register(&self, library: &Function, name: &[u8]) -> Outcome<(Function, Writes)> {
        let found = Rc::new(Cell::new(None));
        let (wanted, noted) = (name.to_vec(), found.clone());
        define(&self.lua, &self.redis, "register_function", move |_, args| {
            let (name, function, writes) = registration(args)?;
            if name.as_bytes().eq_ignore_ascii_case(&wanted) {
                noted.set(Some((function, writes)));
            }
            Ok(())
        })?;
        let outcome = library.call::<()>(());
        self.redis.raw_set("register_function", Value::Nil)?;
        outcome?;
        found.take().map_or_else(|| fail("Function not found"), Ok)
    }

    fn strings(&self, items: &[&[u8]]) -> Outcome<Table> {
        Ok(self.lua.create_sequence_from(items.iter().map(|item| mlua::LuaString::wrap(*item)))?)
    }

    fn builtin(&self, name: &str) -> Outcome<Function> {
        Ok(self.sandbox.globals.raw_get(name)?)
    }

    fn message_of(&self, error: Value) -> Outcome<Vec<u8>> {
        let (code, text) = match error {
            Value::Table(table) => ("", self.lua.coerce_string(table.raw_get("err")?)?),
            other => ("ERR ", self.builtin("tostring")?.call(other)?),
        };
        let with_code =
            |text: mlua::LuaString| [code.as_bytes(), convert::until_nul(&text.as_bytes())].concat();
        Ok(text.map_or_else(|| b"ERR unknown error".to_vec(), with_code))
    }
}

fn dotted(version: u32) -> String {
    let [_, major, minor, patch] = version.to_be_bytes();
    format!("{major}.{minor}.{patch}")
}

/// The file and line of the Lua function that has raised an error, itself or through a C function.
fn origin_of_error(lua: &Lua) -> Option<String> {
    let level = if lua.inspect_stack(1, |frame| frame.source().what == "C")? { 2 } else { 1 };
    lua.inspect_stack(level, |frame| {
        let line = frame.current_line().map_or(-1, |line| line as i64);
        format!("{}:{line}", frame.source().source.unwrap_or_default())
    })
}

/// The arguments of `redis.register_function`, in either of its forms.
fn registration(args: &Arguments) -> Outcome<(mlua::LuaString, Function, Writes)> {
    let (mut name, mut callback, mut writes) = (args.string(1).ok(), args.get(2)?, Writes::Yes);
    if let Value::Table(named) = args.get(1)? {
        for pair in named.pairs::<String, Value>() {
            let (key, value) = pair?;
            match (key.to_ascii_lowercase().as_str(), value) {
                ("function_name", Value::String(text)) => name = Some(text),
                ("callback", function) => callback = function,
                ("flags", Value::Table(flags)) => {
                    let flags = flags.sequence_values::<String>().flatten();
                    writes = flags.fold(writes, |writes, flag| writes.with_flag(&flag.to_ascii_lowercase()));
                }
                _ => {}
            }
        }
    }
    match (name, callback) {
        (Some(name), Value::Function(callback)) => Ok((name, callback, writes)),
        _ => fail("redis.register_function must get a name and a callback"),
    }
}
