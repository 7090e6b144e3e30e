//! Works out where a transaction's commands go, and in which form.

use crate::command::{Action, Effect, Key, KeyList, Local, Merge};
use crate::proxy::client::{Piece, Transaction};
use crate::proxy::commands::context::{Call, Context};
use crate::proxy::commands::script_ref::ScriptRef;
use crate::proxy::commands::scripts::RunsOn;
use crate::proxy::commands::{pages, pubsub, scan, scripts};
use crate::proxy::rules::{Attempt, Reply, Stop, Wait, blocking, cross_slot, reply};
use crate::resp::write;

/// What the queued commands add up to.
#[derive(Default)]
pub(super) struct Summary {
    /// Owned, since the transaction's bytes grow while it is planned.
    keys: Vec<(u32, Vec<u8>, bool)>,
    pub effect: Effect,
    /// It has a script, or a command that covers all keys.
    pub reaches_any_key: bool,
    /// It selects a database or publishes, which must not overtake the client's earlier requests.
    pub runs_alone: bool,
    /// It may publish, if only from a script.
    pub publishes: bool,
    /// No one node can run it, wherever its keys lie.
    is_program: bool,
    /// No single command spans slots, but for those that can be split.
    splittable: bool,
}

impl Summary {
    pub fn keys(&self) -> Vec<Key<'_>> {
        self.keys.iter().map(|(db, name, pattern)| Key { pattern: *pattern, ..Key::new(*db, name) }).collect()
    }

    fn add(&mut self, cx: &mut Context, call: Call, db: u32) -> Attempt<()> {
        let (command, mut keys) = (call.command, KeyList::new());
        cx.routing.require_named_keys(command, db)?;
        if let Action::Page(pager) = command.action {
            self.effect = self.effect.max(pages::effect(pager));
        }
        match command.action {
            Action::Script(source) => {
                let script = ScriptRef::new(source, call.args.get(1));
                self.is_program |= scripts::find_keys(cx, call, &script, db, &mut keys)? == RunsOn::Keyway;
                self.reaches_any_key = true;
                self.publishes |= pubsub::script_publishes(cx, call, &script);
            }
            Action::AllShards(Merge::ScriptLoad | Merge::ScriptExists) => {}
            Action::AllShards(_) | Action::Scan if cx.routing.shards() > 1 && cx.routing.is_atomic() => {
                self.is_program = true
            }
            Action::AllShards(_) | Action::Scan if cx.routing.shards() > 1 => {
                let name = command.shown_name();
                return Err(reply::error(format!(
                    "CROSSSLOT {name} covers all shards; send it outside the transaction"
                ))
                .into());
            }
            Action::AllShards(_) | Action::Scan => self.reaches_any_key = true,
            Action::Publish(_) => (self.runs_alone, self.publishes) = (true, true),
            Action::Local(Local::Select) => self.runs_alone = true,
            _ => _ = command.keys.find(call.args, db, &mut keys),
        }
        self.effect = self.effect.max(command.effect);
        self.splittable &=
            matches!(command.action, Action::Split(_)) || cross_slot::apart(cx.view(), &keys).is_none();
        self.keys.extend(keys.iter().map(|key| (key.db, key.name.to_vec(), key.pattern)));
        Ok(())
    }
}

pub(super) fn summarise(cx: &mut Context, transaction: &Transaction) -> Attempt<Summary> {
    let mut summary = Summary { splittable: true, ..Summary::default() };
    if let Some(watch) = &cx.session().watch {
        summary.keys.extend(watch.keys.iter().map(|(db, name)| (*db, name.to_vec(), false)));
    }
    for queued in &transaction.queued {
        let frame = &transaction.frames[queued.frame.clone()];
        cx.with_call_of(frame, |cx, call| summary.add(cx, call, queued.db)).transpose()?;
    }
    Ok(summary)
}

/// Whether it runs as one transaction per shard.
pub(super) fn must_split(
    cx: &mut Context,
    exec: Call,
    summary: &Summary,
    keys: &[Key],
    watches: bool,
) -> Attempt<bool> {
    if summary.is_program {
        return Err(Stop::CrossShard);
    }
    let splittable = summary.splittable && !summary.reaches_any_key && !watches;
    let Some(pair) = cross_slot::apart(cx.view(), keys) else {
        cx.routing.record_together(exec.command, cx.db(), keys, splittable);
        return Ok(false);
    };
    let is_allowed =
        splittable && keys.iter().all(|key| cx.config().clients.split_transactions.matches(key.name));
    if !is_allowed && cx.routing.is_atomic() && !cx.routing.share_shard(keys) {
        return Err(Stop::CrossShard);
    } else if !is_allowed {
        cx.routing.record_cross_slot(exec.command, cx.db(), keys, splittable);
    }
    match (cx.routing.shards(), is_allowed) {
        (1, _) => Ok(false),
        (_, true) => Ok(true),
        (_, false) if cx.routing.is_atomic() => Ok(false),
        (_, false) => Err(cx.routing.refusal(cross_slot::refusal(cx.view(), keys, pair, splittable)).into()),
    }
}

pub(super) fn cut_into_pieces(cx: &mut Context, transaction: &mut Transaction, watches: bool) {
    transaction.pieces.clear();
    transaction.frames.truncate(transaction.queued.last().map_or(0, |last| last.frame.end));
    for index in 0..transaction.queued.len() {
        let (frame, db) = (transaction.queued[index].frame.clone(), transaction.queued[index].db);
        let rewritten = cx.with_call_of(&transaction.frames[frame.clone()], |cx, call| {
            rewrite(cx, call, transaction.split)
        });
        let first = transaction.pieces.len();
        let frames = match rewritten.flatten() {
            Some(frames) => frames.iter().map(|frame| transaction.store(frame)).collect(),
            None => vec![frame],
        };
        transaction.pieces.extend(frames.into_iter().map(|frame| Piece::new(frame, db)));
        transaction.queued[index].pieces = first..transaction.pieces.len();
    }
    if watches && transaction.pieces.is_empty() {
        // Only the node knows whether a watched key has changed.
        let frame = transaction.store(b"*1\r\n$4\r\nPING\r\n");
        transaction.pieces.push(Piece::new(frame, transaction.db));
    }
}

/// The requests that the nodes get for a queued command; `None` for the command as it is.
fn rewrite(cx: &Context, Call { command, args }: Call, is_split: bool) -> Option<Vec<Reply>> {
    match command.action {
        Action::Local(_) => Some(Vec::new()),
        Action::Split(split) if is_split && (args.len() - 1) % split.step() == 0 => {
            let end = args.len() - split.trailing();
            let one = |at| {
                let own = args.from(at).take(split.step());
                let words: Vec<_> = [args.get(0)].into_iter().chain(own).chain(args.from(end)).collect();
                reply::build(|out| write::command(out, &words))
            };
            Some((1..end).step_by(split.step()).map(one).collect())
        }
        Action::Scan => {
            let cursor = scan::begin(cx, args).ok()?.cursor.node.to_string();
            Some(vec![reply::build(|out| blocking::rewrite(out, args, &[(1, cursor.into())]))])
        }
        _ => None,
    }
}

/// The shard and the partition of each piece. One without keys goes with the one before it.
pub(super) fn places_of_pieces(
    cx: &mut Context,
    transaction: &Transaction,
) -> Result<Vec<(usize, usize)>, Wait> {
    let mut places = Vec::new();
    for piece in &transaction.pieces {
        let previous = places.last().copied();
        let place = cx.with_call_of(&transaction.frames[piece.frame.clone()], |cx, call| {
            let mut keys = KeyList::new();
            call.command.keys.find(call.args, piece.db, &mut keys);
            if let Some(previous) = previous.filter(|_| keys.is_empty()) {
                return Ok(previous);
            }
            let shard = cx.locate_all(&keys)?;
            Ok((shard, keys.first().map_or(shard, |key| cx.routing.partition(shard, key.name))))
        });
        places.push(place.unwrap_or(Ok((0, 0)))?);
    }
    Ok(places)
}
