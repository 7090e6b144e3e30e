//! The steps of each command within a program.
//!
//! Wherever it can, a node does the work and words the errors, so that the reply is Redis's own.

mod borrow;
mod copies;
mod deadlines;
mod keyspace;
mod moves;
pub mod pops;
mod script;
mod script_call;
mod sort;
mod stage;
pub mod streams;
mod strings;
mod transaction;

use bytes::Bytes;

use super::run::{Flow, Needs, Op, Run, to_bytes};
use crate::command::{Action, Channel, Command, Effect, Found, Key, KeyList, Keys, Merge, Split, Table};
use crate::hub::{Sha, View};
use crate::journal::Request;
use crate::proxy::rules::blocking::Limit;
use crate::proxy::rules::{cross_slot, merge, reply};
use crate::resp::{Args, RequestScanner, is_error, write};
use crate::topology::ShardId;

const WRONG_TYPE: Bytes =
    Bytes::from_static(b"-WRONGTYPE Operation against a key holding the wrong kind of value\r\n");
const OK: Bytes = Bytes::from_static(write::OK);
const ZERO: Bytes = Bytes::from_static(b":0\r\n");
const ONE: Bytes = Bytes::from_static(b":1\r\n");
/// The answer to `TYPE` for a key that does not exist.
const NO_TYPE: &[u8] = b"+none\r\n";

/// A command as a client or a script sent it.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub db: u32,
    pub command: &'a Command,
    pub args: Args<'a>,
    pub frame: &'a Bytes,
    pub keys: &'a [Key<'a>],
}

impl<'a> Call<'a> {
    fn words(&self) -> Vec<&'a [u8]> {
        self.args.from(0).collect()
    }

    /// The whole command, for one shard.
    fn op(&self, shard: ShardId) -> Op {
        Op { shard, db: self.db, frame: self.frame.clone(), may_block: self.may_block() }
    }

    fn may_block(&self) -> bool {
        match self.command.action {
            Action::Block(timeout) => Limit::of(timeout, self.args).is_some(),
            action => action == Action::Wait,
        }
    }

    /// A command that may block has to go in a transaction, as writes do.
    fn writes(&self) -> bool {
        self.command.effect != Effect::Read || self.may_block()
    }

    fn owned_keys(&self) -> impl Iterator<Item = (u32, Bytes)> {
        self.keys.iter().filter(|key| !key.pattern).map(|key| (key.db, self.frame.slice_ref(key.name)))
    }
}

/// Holds what a [`Call`] borrows.
#[derive(Default)]
pub struct Parser {
    scanner: RequestScanner,
    command: Option<Found>,
}

impl Parser {
    /// Fails if the nodes do not know the command, or not with that many arguments.
    pub fn parse<'a>(
        &'a mut self,
        view: &View,
        db: u32,
        frame: &'a Bytes,
        keys: &'a mut Vec<Key<'a>>,
    ) -> Result<Call<'a>, Bytes> {
        let args = self.scanner.split(frame);
        self.command = view.facts.commands.look_up(Table::get(), args);
        let command =
            self.command.as_deref().ok_or_else(|| to_bytes(reply::unknown_command(args, &view.facts)))?;
        if !command.accepts(args.len()) {
            return Err(to_bytes(reply::wrong_arity(command)));
        }
        let mut found = KeyList::new();
        // Otherwise any node has the right error for it.
        if command.keys.find(args, db, &mut found) {
            keys.extend(found);
        }
        Ok(Call { db, command, args, frame, keys })
    }
}

/// A command whose requests to the nodes are all known at once. Within a transaction, consecutive ones share
/// a round trip.
struct Plan {
    ops: Vec<Op>,
    writes: bool,
    combine: Combine,
}

/// How the replies of a plan's commands become one.
enum Combine {
    /// They say the same, unless one is an error.
    Same,
    PerKey(Split),
    /// The worker merges them as it does outside a program, and gets them as an array.
    Later,
    /// As `Later`, for a script's text. The scripts that follow in the transaction may be this one.
    Load(Bytes),
    Receivers(Channel, Bytes),
    Deadline(String),
}

impl Plan {
    fn reply(&self, run: &Run, replies: &[Bytes]) -> Bytes {
        let slices = || replies.iter().map(|reply| &reply[..]).collect();
        match (&self.combine, replies.iter().find(|reply| is_error(reply))) {
            (Combine::Later, _) => to_bytes(merge::array(slices())),
            (Combine::Load(text), _) => {
                run.task.environment.hub.scripts.remember(Sha::of(text), text);
                to_bytes(merge::array(slices()))
            }
            (_, Some(error)) => error.clone(),
            (Combine::Same, None) => replies[0].clone(),
            (Combine::Deadline(command), None) => run.true_deadline(command, replies[0].clone()),
            (Combine::PerKey(split), None) => to_bytes(merge::per_key(*split, &slices())),
            (Combine::Receivers(kind, channel), None) => {
                to_bytes(reply::integer(run.task.environment.shared.subscribers.receivers(*kind, channel)))
            }
        }
    }
}

/// Whether a command lists, counts or deletes the keys of all shards.
pub fn covers_all_keys(command: &Command) -> bool {
    matches!(command.action, Action::Scan | Action::AllShards(Merge::Keys | Merge::Sum | Merge::RandomKey))
        || (command.action == Action::AllShards(Merge::Same) && command.name.starts_with("flush"))
}

/// What a request has to lock before it runs.
pub fn needs(view: &View, request: &Request) -> Needs {
    let (mut needs, mut parser) = (Needs::default(), Parser::default());
    for (db, frame) in &request.commands {
        let mut keys = Vec::new();
        let Ok(call) = parser.parse(view, *db, frame, &mut keys) else { continue };
        needs.keys.extend(call.owned_keys());
        needs.everything |= covers_all_keys(call.command);
        needs.runs_script |= matches!(call.command.action, Action::Script(_));
        needs.grows |= needs.runs_script || call.keys.iter().any(|key| key.pattern);
    }
    needs.first_key = needs.keys.first().cloned();
    needs
}

/// Runs the request of a run that holds its locks.
pub async fn execute_request(run: &mut Run) -> Flow<Bytes> {
    match &run.request.commands[..] {
        [(db, frame)] if !run.request.is_transaction => execute(run, *db, &frame.clone()).await,
        _ => transaction::execute(run).await,
    }
}

async fn execute(run: &mut Run, db: u32, frame: &Bytes) -> Flow<Bytes> {
    let (mut parser, mut keys) = (Parser::default(), Vec::new());
    let call = match parser.parse(&run.view(), db, frame, &mut keys) {
        Ok(call) => call,
        Err(error) => return Ok(error),
    };
    let Some(plan) = plan(run, call).await? else { return in_steps(run, call).await };
    let replies = if plan.writes { run.write_last(&plan.ops).await? } else { run.read(&plan.ops).await? };
    Ok(plan.reply(run, &replies))
}

/// `None` for a command that has to go [in steps](in_steps).
async fn plan(run: &mut Run, call: Call<'_>) -> Flow<Option<Plan>> {
    let Call { db, command, args, keys, .. } = call;
    let is_merged_later = run.request.is_transaction && !run.is_in_script;
    let later = if is_merged_later { Combine::Later } else { Combine::Same };
    let on_each = |run: &Run| run.shards().into_iter().map(|shard| call.op(shard)).collect();
    let shard = keys.first().map(|key| run.shard_of(key.db, key.name));
    let is_together = keys.iter().all(|key| !key.pattern && Some(run.shard_of(key.db, key.name)) == shard);
    let (ops, combine) = match (command.action, shard) {
        (Action::Script(_), _) => return Ok(None),
        _ if run.is_in_script && deadlines::compares(call) => return Ok(None),
        (Action::AllShards(Merge::Same), _) if covers_all_keys(command) => (on_each(run), Combine::Same),
        _ if covers_all_keys(command) => return Ok(None),
        (Action::AllShards(Merge::ScriptLoad), _) => {
            (on_each(run), Combine::Load(call.frame.slice_ref(args.get(2))))
        }
        (Action::AllShards(_), _) => (on_each(run), later),
        (Action::AnyShard(_), _) => (vec![call.op(run.home().await?)], later),
        (Action::Publish(kind), _) => {
            (vec![call.op(run.home().await?)], Combine::Receivers(kind, call.frame.slice_ref(args.get(1))))
        }
        (_, None) => (vec![call.op(run.home().await?)], Combine::Same),
        (_, Some(shard)) if command.name.ends_with("ttl") || command.name.ends_with("expiretime") => {
            (vec![call.op(shard)], Combine::Deadline(command.name.clone()))
        }
        (_, Some(shard)) if is_together => (vec![call.op(shard)], Combine::Same),
        // The node has the right error for a key without a value.
        (Action::Split(split), Some(shard)) if (args.len() - 1) % split.step() != 0 => {
            (vec![call.op(shard)], Combine::Same)
        }
        (Action::Split(split), _) => {
            let one = |key: &Key| {
                let own = args.from(key.position).take(split.step());
                let words =
                    [args.get(0)].into_iter().chain(own).chain(args.from(args.len() - split.trailing()));
                run.op(db, key.name, &Vec::from_iter(words))
            };
            (keys.iter().map(one).collect(), Combine::PerKey(split))
        }
        _ => return Ok(None),
    };
    Ok(Some(Plan { ops, writes: call.writes(), combine }))
}

async fn in_steps(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    // Boxed, so that a program's size is not that of the largest command.
    let steps = Box::pin(async {
        match call.command.name.as_str() {
            _ if let Action::Script(source) = call.command.action => script::execute(run, call, source).await,
            _ if covers_all_keys(call.command) => keyspace::execute(run, call).await,
            _ if matches!(call.command.keys, Keys::Sort) && call.keys.iter().any(|key| key.pattern) => {
                sort::execute(run, call).await
            }
            "lmove" | "rpoplpush" | "blmove" | "brpoplpush" | "lmpop" | "zmpop" | "blmpop" | "bzmpop"
            | "blpop" | "brpop" | "bzpopmin" | "bzpopmax" => pops::execute(run, call).await,
            _ if deadlines::compares(call) => deadlines::execute(run, call).await,
            "smove" => moves::member(run, call).await,
            "msetnx" | "msetex" => strings::set_all(run, call).await,
            "rename" | "renamenx" | "copy" | "move" => copies::execute(run, call).await,
            "xread" | "xreadgroup" => streams::execute(run, call).await,
            // The series would keep the name of the other's copy.
            "ts.createrule" | "ts.deleterule" => {
                Ok(to_bytes(cross_slot::refusal(&run.view(), call.keys, (call.keys[0], call.keys[1]), false)))
            }
            _ => borrow::execute(run, call).await,
        }
    });
    let reply = steps.await?;
    if run.has_more || run.is_in_script {
        run.drop_scratch().await?;
    }
    Ok(reply)
}

fn first_error(replies: &[Bytes]) -> Option<Bytes> {
    replies.iter().find(|reply| is_error(reply)).cloned()
}

/// Whether an answer to `TYPE` is neither `wanted` nor that of a missing key.
fn is_other_type(found: &[u8], wanted: &str) -> bool {
    found != NO_TYPE && !is_type(found, wanted)
}

pub fn is_type(found: &[u8], wanted: &str) -> bool {
    found.trim_ascii_end().strip_prefix(b"+") == Some(wanted.as_bytes())
}
