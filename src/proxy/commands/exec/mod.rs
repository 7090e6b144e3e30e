//! `EXEC`: the queued commands are sent whole, as one transaction or as one per shard.

mod merge;
mod plan;
mod program;

use std::mem;

pub(super) use merge::merge;
pub(super) use program::{for_program, resume};

use super::context::{Call, Context};
use super::parts::{Fanout, Merging};
use super::script_ref::ScriptRef;
use super::{fanout, isolation, pages, script_bodies};
use crate::command::Action;
use crate::proxy::backend::Preface;
use crate::proxy::buffer::Frame;
use crate::proxy::client::Transaction;
use crate::proxy::handle::{LinkHandle, Scripted};
use crate::proxy::rules::{Attempt, Dispatch, reply};
use plan::Summary;

pub(super) fn send(cx: &mut Context, call: Call) -> Attempt {
    if cx.session().watch.is_some() {
        cx.run_alone()?;
    }
    fanout::with(cx, |cx, fanout| {
        let mut transaction = match mem::take(&mut fanout.merging) {
            Merging::Exec(transaction) => transaction,
            _ => cx.session_mut().transaction.take().ok_or_else(|| reply::error("ERR EXEC without MULTI"))?,
        };
        let outcome = send_transaction(cx, call, &mut transaction, fanout);
        fanout.merging = Merging::Exec(transaction);
        outcome
    })
}

fn send_transaction(
    cx: &mut Context,
    call: Call,
    transaction: &mut Transaction,
    fanout: &mut Fanout,
) -> Attempt {
    if transaction.has_error {
        return Err(reply::error("EXECABORT Transaction discarded because of previous errors.").into());
    }
    let summary = plan::summarise(cx, transaction)?;
    if summary.publishes {
        cx.await_poll()?;
    }
    if summary.runs_alone {
        cx.run_alone()?;
    }
    if cx.has_lost_watch() {
        return Ok(Dispatch::Reply(reply::null_array(cx.protocol())));
    }
    let (keys, watches) = (summary.keys(), cx.session().watch.is_some());
    if !fanout.has_begun() {
        transaction.split = plan::must_split(cx, call, &summary, &keys, watches)?;
        plan::cut_into_pieces(cx, transaction, watches);
        fanout.start(Merging::Nothing, transaction.pieces.len());
    }
    if summary.reaches_any_key || keys.iter().any(|key| key.pattern) {
        cx.routing.pass_slot_locks(&keys)?;
    }
    let request = cx.request_mut();
    request.effect = summary.effect;
    request.scripted = if summary.reaches_any_key { Scripted::InTransaction } else { Scripted::No };

    let places = match transaction.split {
        true => plan::places_of_pieces(cx, transaction)?,
        false => vec![(cx.locate_all(&keys)?, 0); fanout.items()],
    };
    let mut parts: Vec<(usize, LinkHandle)> = Vec::new();
    for (_, &(shard, partition)) in places.iter().enumerate().filter(|(item, _)| fanout.is_unsent(*item)) {
        if !parts.iter().any(|(own, _)| *own == partition) {
            parts.push((partition, link_to(cx, shard, transaction, &summary)?));
        }
    }
    fanout.reserve_parts(parts.len())?;
    for (partition, link) in parts {
        let items: Vec<_> =
            (0..places.len()).filter(|&item| places[item].1 == partition && fanout.is_unsent(item)).collect();
        let part = fanout.new_part();
        items.iter().for_each(|&item| fanout.assign(item, part));
        send_pieces(cx, link, part, transaction, &items);
    }
    Ok(Dispatch::Sent)
}

/// The link on which the shard gets its part of the transaction.
fn link_to(
    cx: &mut Context,
    shard: usize,
    transaction: &Transaction,
    summary: &Summary,
) -> Attempt<LinkHandle> {
    if summary.reaches_any_key {
        cx.routing.whole(shard)?;
    }
    cx.routing.pass_gate(shard, summary.effect)?;
    cx.await_subscriptions(shard)?;
    cx.permit_transaction(shard)?;
    match cx.watch_link(shard)? {
        Some(link) => Ok(link),
        // Other clients' requests must never follow on a link that may be left in another database.
        None if transaction.pieces.iter().any(|piece| piece.db != cx.db()) => cx.checkout(shard),
        None => {
            isolation::link_for_transaction(cx, shard, transaction, summary.effect, summary.reaches_any_key)
        }
    }
}

fn send_pieces(
    cx: &mut Context,
    link: LinkHandle,
    part: u16,
    transaction: &mut Transaction,
    items: &[usize],
) {
    for &item in items {
        cx.with_call_of(&transaction.frames[transaction.pieces[item].frame.clone()], |cx, call| {
            match call.command.action {
                Action::Script(source) => {
                    script_bodies::provide(cx, link, &ScriptRef::new(source, call.args.get(1)))
                }
                Action::Page(_) => transaction.pieces[item].process = Some(cx.process(link)),
                _ => {}
            }
        });
    }
    let mut db = cx.link_db(link);
    cx.preface_command(link, Preface::Multi, &["MULTI"]);
    for &item in items {
        let piece = &mut transaction.pieces[item];
        piece.after_select = mem::replace(&mut db, piece.db) != piece.db;
        if piece.after_select {
            cx.preface_command(link, Preface::Queued, &["SELECT", &db.to_string()]);
        }
        let frame = &transaction.frames[piece.frame.clone()];
        let rewritten = piece.process.and_then(|process| {
            cx.with_call_of(frame, |_, call| match call.command.action {
                Action::Page(pager) => pages::request_for(process, pager, call.args),
                _ => None,
            })?
        });
        cx.preface(link, Preface::Queued).push(Frame::new(rewritten.as_deref().unwrap_or(frame)));
    }
    cx.send_command(link, part, &["EXEC"]);
    if items.iter().any(|&item| transaction.pieces[item].after_select) {
        cx.preface_command(link, Preface::Setup, &["SELECT", &cx.link_db(link).to_string()]);
    }
}
