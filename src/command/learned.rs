//! Commands of modules and newer servers, read from the nodes' replies to `COMMAND`.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;

use super::keys::{Begin, Find, Key, KeyList, Keys, Spec};
use super::model::{Action, Command, Effect, Family, Timeout};
use super::modules;
use super::rows::ONE_NODE;
use super::table::Table;
use crate::resp::{Args, RequestScanner, Value, write};

/// The commands that the nodes know and the table does not.
#[derive(Clone, Debug, Default)]
pub struct Learned(HashMap<Vec<u8>, Arc<Command>>);

/// A command that was looked up. It stays valid while the nodes' commands change.
pub enum Found {
    Row(&'static Command),
    Learned(Arc<Command>),
}

impl Deref for Found {
    type Target = Command;

    #[inline(always)]
    fn deref(&self) -> &Command {
        match self {
            Found::Row(command) => command,
            Found::Learned(command) => command,
        }
    }
}

impl Learned {
    /// Adds the commands of one node's reply to `COMMAND`.
    pub fn add(&mut self, reply: &Value) {
        let subcommands = reply.items().iter().filter_map(|row| row.items().get(9)).flat_map(Value::items);
        for mut command in reply.items().iter().chain(subcommands).filter_map(read_command) {
            if Table::get().has(&command.name) {
                continue;
            }
            // A subcommand is refused for the same reason as the rest of its command.
            if let Some(&Command { action: action @ Action::Refused(_), .. }) =
                Table::get().named(command.parent().as_bytes())
                && matches!(command.action, Action::Refused(_))
            {
                command.action = action;
            }
            // Whether a module reports subcommands depends on its version, so a command's rows apply together.
            let rows: Vec<_> =
                modules::rows().iter().filter(|row| row.parent() == command.parent()).collect();
            let is_covered = rows.iter().any(|row| row.name == command.parent());
            for command in (!is_covered).then_some(command).into_iter().chain(rows.into_iter().cloned()) {
                self.0.insert(command.name.clone().into_bytes(), Arc::new(command));
            }
        }
    }

    /// Whether the nodes have this command or subcommand, in lower case, and the table does not.
    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name.as_bytes())
    }

    /// The request's command: the table's row, unless the nodes know one that fits more closely.
    #[inline(always)]
    pub fn look_up(&self, table: &'static Table, args: Args) -> Option<Found> {
        match table.find(args) {
            Some(command) if !command.has_subcommands() => Some(Found::Row(command)),
            row => self.find(args).cloned().map(Found::Learned).or(row.map(Found::Row)),
        }
    }

    /// The request's subcommand if that was learned, else its command.
    #[inline(never)]
    fn find(&self, args: Args) -> Option<&Arc<Command>> {
        // No command has a longer name, and a client's text is not worth copying.
        let word = |index| args.get(index).get(..128).unwrap_or(args.get(index)).to_ascii_lowercase();
        self.0.get(&[word(0), word(1)].join(&b'|')).or_else(|| self.0.get(&word(0)))
    }

    /// How a request in `db` is served, and its keys, by the table or by what was learned.
    pub fn describe<'a>(&self, db: u32, words: &'a [impl AsRef<[u8]>]) -> (Option<Action>, Vec<Key<'a>>) {
        let (mut frame, mut scanner, mut keys) = (Vec::new(), RequestScanner::default(), KeyList::new());
        write::command(&mut frame, words);
        let args = scanner.split(&frame);
        let command = self.look_up(Table::get(), args);
        if let Some(command) = command.as_ref().filter(|command| command.accepts(args.len())) {
            command.keys.find(args, db, &mut keys);
        }
        let own = |&Key { db, position, pattern, .. }| {
            Some(Key { db, name: words.get(position)?.as_ref(), position, pattern })
        };
        (command.map(|command| command.action), keys.iter().filter_map(own).collect())
    }
}

pub(super) fn read_command(row: &Value) -> Option<Command> {
    let [name, arity, flags, first, last, step, rest @ ..] = row.items() else { return None };
    let name = name.as_str()?.to_ascii_lowercase();
    let has = |flag| flags.items().iter().any(|own| own.as_str() == Some(flag));
    let specs = match rest.get(2).map(Value::items) {
        Some(specs @ [_, ..]) => specs.iter().map(read_spec).collect(),
        _ => legacy_spec(first, last, step).filter(|_| !has("movablekeys")).map(|spec| vec![spec]),
    };
    let keys = match specs.filter(|_| !modules::uses_index(&name)) {
        Some(specs) => Keys::Specs(specs),
        // Redis 6.2 has no such flag, but modules put a dot in their commands' names.
        None if has("module") || name.contains('.') => Keys::Unnamed,
        // A server's own command without keys may change the connection, which clients share.
        None => Keys::None,
    };
    let action = match keys {
        // Valkey's CLUSTERSCAN calls its cursor a key.
        _ if has("admin") || modules::is_internal(&name) => Action::Refused(ONE_NODE),
        Keys::None => Action::Refused("the nodes do not say where its keys are, so it has no shard"),
        _ if has("blocking") => Action::Block(Timeout::Unknown),
        _ => Action::Forward,
    };
    Some(Command {
        name,
        family: Family::OTHER,
        row: Family::OTHER.into(),
        arity: arity.as_integer()?,
        effect: if has("readonly") { Effect::Read } else { Effect::Write },
        admin: false,
        keys,
        action,
        subcommands: 0..0,
    })
}

/// Small enough that no sum of positions overflows.
fn position(value: &Value) -> Option<usize> {
    u16::try_from(value.as_integer()?).ok().map(usize::from)
}

fn offset(value: &Value) -> Option<i64> {
    i16::try_from(value.as_integer()?).ok().map(i64::from)
}

fn legacy_spec(first: &Value, last: &Value, step: &Value) -> Option<Spec> {
    let (first, last) = (position(first).filter(|&first| first > 0)?, offset(last)?);
    let last = if last < 0 { last } else { (last - first as i64).max(0) };
    Some(Spec { begin: Begin::Index(first), find: Find::Range { last, step: position(step)?, share: 1 } })
}

fn read_spec(spec: &Value) -> Option<Spec> {
    let part = |name| {
        let part = spec.field(name)?;
        Some((part.field("type")?.as_str()?, part.field("spec")?))
    };
    let begin = match part("begin_search")? {
        ("index", spec) => Begin::Index(position(spec.field("index")?)?),
        ("keyword", spec) => Begin::Keyword {
            word: spec.field("keyword")?.as_str()?.to_owned(),
            from: offset(spec.field("startfrom")?)?,
        },
        _ => return None,
    };
    let find = match part("find_keys")? {
        ("range", spec) => Find::Range {
            last: offset(spec.field("lastkey")?)?,
            step: position(spec.field("keystep")?)?,
            share: position(spec.field("limit")?)?,
        },
        ("keynum", spec) => Find::Counted {
            count: position(spec.field("keynumidx")?)?,
            first: position(spec.field("firstkey")?)?,
            step: position(spec.field("keystep")?)?,
        },
        _ => return None,
    };
    Some(Spec { begin, find })
}
