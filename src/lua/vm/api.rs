//! The `redis` table.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, Table, Value};
use sha1::{Digest, Sha1};

use super::convert::{error_table, to_lua};
use super::native::{Arguments, Fault, Outcome, as_number, check_size, define};
use super::number;
use crate::lua::child::Proxy;
use crate::lua::shebang::Writes;
use crate::lua::{Valkey, frame};
use crate::resp::{self, Protocol, is_error, write};

const CONSTANTS: [(&str, u8); 9] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
];

/// What the functions know of the script that is running.
pub struct Session {
    pub proxy: Rc<Proxy>,
    pub protocol: Cell<Protocol>,
    pub writes: Cell<Writes>,
    pub version: Cell<u32>,
    pub valkey: Cell<Valkey>,
}

pub fn open(lua: &Lua, session: &Rc<Session>) -> mlua::Result<Table> {
    let redis = lua.create_table_from(CONSTANTS)?;
    type Method = fn(&Session, &Lua, &Arguments) -> Outcome<Option<Value>>;
    let methods: [(&str, Method); 7] = [
        ("call", |session, lua, args| session.call(lua, args).map(Some)),
        ("pcall", |session, lua, args| match session.call(lua, args) {
            Err(Fault::Value(error)) => Ok(Some(error)),
            other => other.map(Some),
        }),
        ("acl_check_cmd", |session, lua, args| session.check(lua, args).map(Some)),
        ("log", |session, lua, args| session.log(lua, args).map(|()| None)),
        ("setresp", |session, lua, args| session.set_protocol(lua, args).map(|()| None)),
        ("set_repl", |session, lua, args| session.set_replication(lua, args).map(|()| None)),
        ("sha1hex", |session, lua, args| session.sha1_hex(lua, args).map(Some)),
    ];
    for (name, method) in methods {
        let session = session.clone();
        define(lua, &redis, name, move |lua, args| {
            Ok(mlua::MultiValue::from_iter(method(&session, lua, args)?))
        })?;
    }
    const MISUSE: &[u8] = b"ERR wrong number or type of arguments";
    define(lua, &redis, "error_reply", |lua, args| match args.get(1)? {
        Value::String(text) if args.count == 1 => {
            let text = text.as_bytes();
            Ok(error_table(lua, text.strip_prefix(b"-").unwrap_or(&text))?)
        }
        _ => Ok(error_table(lua, MISUSE)?),
    })?;
    define(lua, &redis, "status_reply", |lua, args| match args.get(1)? {
        Value::String(text) if args.count == 1 => Ok(lua.create_table_from([("ok", text)])?),
        _ => Ok(error_table(lua, MISUSE)?),
    })?;
    define(lua, &redis, "replicate_commands", |_, _| Ok(true))?;
    // These act only under `SCRIPT DEBUG`, which keyway does not serve.
    define(lua, &redis, "breakpoint", |_, _| Ok(false))?;
    define(lua, &redis, "debug", |_, _| Ok(()))?;
    Ok(redis)
}

impl Session {
    fn require(&self, lua: &Lua, holds: bool, problem: &str) -> Outcome<()> {
        if holds {
            return Ok(());
        }
        let error = format!("ERR {}", self.valkey.get().word(problem));
        Err(Fault::Value(Value::Table(error_table(lua, error.as_bytes())?)))
    }

    fn sha1_hex(&self, lua: &Lua, args: &Arguments) -> Outcome<Value> {
        self.require(lua, args.count == 1, "wrong number of arguments")?;
        let text = lua.coerce_string(args.get(1)?)?;
        let digest = text.map_or_else(|| Sha1::digest(b""), |text| Sha1::digest(text.as_bytes()));
        let hex: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        Ok(Value::String(lua.create_string(hex)?))
    }

    /// Each write reaches its node as a command of its own, which the node always replicates.
    fn set_replication(&self, lua: &Lua, args: &Arguments) -> Outcome<()> {
        self.require(lua, args.count == 1, "redis.set_repl() requires one argument.")?;
        let problem = "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
        self.require(lua, (0..=3).contains(&args.integer(1).unwrap_or(0)), problem)
    }

    fn call(&self, lua: &Lua, args: &Arguments) -> Outcome<Value> {
        let protocol = if self.protocol.get() == Protocol::Resp3 { frame::RESP3 } else { 0 };
        let flag = match self.writes.get() {
            Writes::No => frame::NO_WRITES,
            Writes::EvenIfFull => frame::ALLOW_OOM,
            Writes::Undeclared | Writes::Yes => 0,
        };
        let reply = self.proxy.ask(frame::CALL, protocol | flag, &self.request(lua, args)?);
        let value = to_lua(lua, &reply)?;
        if is_error(&reply) { Err(Fault::Value(value)) } else { Ok(value) }
    }

    fn check(&self, lua: &Lua, args: &Arguments) -> Outcome<Value> {
        let answer = resp::number(&self.proxy.ask(frame::CHECK, 0, &self.request(lua, args)?));
        self.require(lua, answer.is_some(), "Invalid command passed to redis.acl_check_cmd()")?;
        Ok(Value::Boolean(answer == Some(1)))
    }

    fn request(&self, lua: &Lua, args: &Arguments) -> Outcome<Vec<u8>> {
        self.require(lua, args.count > 0, "Please specify at least one argument for this redis lib call")?;
        let mut request = Vec::with_capacity(256);
        write::array(&mut request, args.count);
        for at in 1..=args.count {
            let value = args.get(at)?;
            match (&value, as_number(&value)) {
                (Value::String(text), _) => write::bulk(&mut request, text.as_bytes()),
                (_, Some(value)) => write::bulk(&mut request, number::for_redis(value, self.version.get())),
                _ => {
                    self.require(lua, false, "Lua redis lib command arguments must be strings or integers")?
                }
            }
            check_size(request.len())?;
        }
        Ok(request)
    }

    fn log(&self, lua: &Lua, args: &Arguments) -> Outcome<()> {
        self.require(lua, args.count >= 2, "redis.log() requires two arguments or more.")?;
        self.require(lua, args.number(1).is_ok(), "First argument must be a number (log level).")?;
        let level = args.integer(1)?;
        self.require(lua, (0..=3).contains(&level), "Invalid log level.")?;
        let words = (2..=args.count).filter_map(|at| args.string(at).ok());
        let line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        check_size(line.len())?;
        self.proxy.ask(frame::LOG, level as u8, line.as_bytes());
        Ok(())
    }

    fn set_protocol(&self, lua: &Lua, args: &Arguments) -> Outcome<()> {
        self.require(lua, args.count == 1, "redis.setresp() requires one argument.")?;
        let version = args.integer(1).unwrap_or(0);
        self.require(lua, matches!(version, 2 | 3), "RESP version must be 2 or 3.")?;
        self.protocol.set(if version == 3 { Protocol::Resp3 } else { Protocol::Resp2 });
        Ok(())
    }
}
