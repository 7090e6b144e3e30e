//! `EXEC`: the queued commands are sent whole, as one transaction or as one per shard.

use std::mem;
use std::sync::Arc;

use crate::command::{Action, Command, Effect, Key, KeyList, Local, Merge};
use crate::hash::Glob;
use crate::proxy::io::Frame;
use crate::proxy::rules::{Reply, blocking, crossing, merge, reply};
use crate::proxy::state::{
    Attempt, Call, ClientKey, Fanout, Gather, LinkKey, Piece, Purpose, Transaction, Worker,
};
use crate::resp::{Args, Elements, elements, is_error, write};

/// What the queued commands add up to.
#[derive(Default)]
struct Survey {
    /// Owned, since the transaction's bytes grow while it is planned.
    keys: Vec<(u32, Vec<u8>, bool)>,
    effect: Effect,
    runs_script: bool,
    /// It selects a database or publishes, which must not overtake the client's earlier requests.
    runs_alone: bool,
    /// No single command spans slots, but for those that can be split.
    splittable: bool,
}

impl Survey {
    fn keys(&self) -> Vec<Key<'_>> {
        self.keys.iter().map(|(db, name, pattern)| Key { pattern: *pattern, ..Key::new(*db, name) }).collect()
    }
}

impl Worker {
    pub fn exec(&mut self, call: Call) -> Attempt {
        if self.clients[call.client].session.watch.is_some() {
            self.take_turn(call)?;
        }
        self.with_fanout(call, |worker, fanout| {
            let mut transaction = match mem::take(&mut fanout.gather) {
                Gather::Exec(transaction) => transaction,
                _ => (worker.clients[call.client].session.transaction.take())
                    .ok_or_else(|| reply::error("ERR EXEC without MULTI"))?,
            };
            let outcome = worker.send_transaction(call, &mut transaction, fanout);
            fanout.gather = Gather::Exec(transaction);
            outcome
        })
    }

    /// Calls `visit` with a stored command.
    fn revisit<T>(
        &mut self,
        frame: &[u8],
        visit: impl FnOnce(&mut Worker, &Command, Args) -> T,
    ) -> Option<T> {
        let mut scanner = self.spare.rescanner.take().unwrap_or_default();
        let args = scanner.split(frame);
        let known = self.table.find(args).filter(|command| !command.has_subcommands());
        let learned = known.is_none().then(|| self.view.facts.commands.find(args).map(Arc::clone)).flatten();
        let command = known.or(learned.as_deref()).or_else(|| self.table.find(args));
        let result = command.map(|command| visit(self, command, args));
        scanner.reset();
        self.spare.rescanner = Some(scanner);
        result
    }

    fn send_transaction(
        &mut self,
        call: Call,
        transaction: &mut Transaction,
        fanout: &mut Fanout,
    ) -> Attempt {
        if transaction.spoiled {
            return Err(reply::error("EXECABORT Transaction discarded because of previous errors.").into());
        }
        let survey = self.survey(call, transaction)?;
        if survey.runs_alone {
            self.take_turn(call)?;
        }
        let (session, keys) = (&self.clients[call.client].session, survey.keys());
        let (context, watch) = (session.context, session.watch.as_ref().map(|watch| watch.link));
        if watch == Some(None) {
            return Err(reply::null_array(context.protocol).into());
        }
        if !fanout.has_begun() {
            transaction.split = self.must_split(call, &survey, &keys, watch.is_some())?;
            self.cut_into_pieces(transaction, watch.is_some());
            fanout.start(Gather::Nothing, transaction.pieces.len());
        }
        let request = &mut self.requests[call.request];
        (request.effect, request.runs_script) = (survey.effect, survey.runs_script);

        let shards = if transaction.split {
            self.shards_of_pieces(transaction)?
        } else {
            vec![self.locate_all(&keys)?; fanout.items()]
        };
        let mut parts: Vec<(usize, LinkKey)> = Vec::new();
        for (_, &shard) in shards.iter().enumerate().filter(|(item, _)| fanout.is_unsent(*item)) {
            if !parts.iter().any(|(own, _)| *own == shard) {
                self.pass_gate(if survey.runs_script { self.whole(shard)? } else { shard }, survey.effect)?;
                let link = match watch.flatten() {
                    Some(link) => self.suit(link, context)?,
                    None => self.master_link(call.client, shard, survey.effect)?,
                };
                parts.push((shard, link));
            }
        }
        for (shard, link) in parts {
            let items: Vec<_> =
                (0..shards.len()).filter(|&item| shards[item] == shard && fanout.is_unsent(item)).collect();
            let part = fanout.new_part();
            items.iter().for_each(|&item| fanout.assign(item, part));
            let purpose = self.issue(call, link, part);
            self.send_pieces(link, transaction, &items, purpose);
        }
        Ok(())
    }

    fn survey(&mut self, call: Call, transaction: &Transaction) -> Result<Survey, Reply> {
        let mut survey = Survey { splittable: true, ..Survey::default() };
        if let Some(watch) = &self.clients[call.client].session.watch {
            survey.keys.extend(watch.keys.iter().map(|(db, name)| (*db, name.to_vec(), false)));
        }
        for queued in &transaction.queued {
            let visit = |worker: &mut Worker, command: &Command, args: Args| {
                let mut keys = KeyList::new();
                match command.action {
                    Action::Script(source) => {
                        worker.script_keys(Call { command, args, ..call }, source, queued.db, &mut keys)?;
                        survey.runs_script = true;
                    }
                    Action::AllShards(Merge::ScriptLoad | Merge::ScriptExists) => {}
                    Action::AllShards(_) | Action::Scan if worker.shards.len() > 1 => {
                        let name = command.name.replace('|', " ").to_uppercase();
                        return Err(reply::error(format!(
                            "CROSSSLOT {name} covers all shards; send it outside the transaction"
                        )));
                    }
                    // Like a script, it may touch any key.
                    Action::AllShards(_) | Action::Scan => survey.runs_script = true,
                    Action::Publish(_) | Action::Local(Local::Select) => survey.runs_alone = true,
                    _ => _ = command.keys.find(args, queued.db, &mut keys),
                }
                survey.effect = survey.effect.max(command.effect);
                survey.splittable &= matches!(command.action, Action::Split(_))
                    || crossing::apart(&worker.view, &keys).is_none();
                survey.keys.extend(keys.iter().map(|key| (key.db, key.name.to_vec(), key.pattern)));
                Ok(())
            };
            self.revisit(&transaction.frames[queued.frame.clone()], visit).transpose()?;
        }
        Ok(survey)
    }

    fn must_split(
        &mut self,
        call: Call,
        survey: &Survey,
        keys: &[Key],
        watches: bool,
    ) -> Result<bool, Reply> {
        let Some((a, b)) = crossing::apart(&self.view, keys) else { return Ok(false) };
        let splittable = survey.splittable && !survey.runs_script && !watches;
        let allowed = splittable
            && keys.iter().all(|key| Glob::any(&self.config().clients.split_transactions, key.name));
        if !allowed {
            self.record_crossing(call, keys, splittable);
        }
        match (self.shards.len(), allowed) {
            (1, _) => Ok(false),
            (_, true) => Ok(true),
            (_, false) => Err(self.refusal(crossing::refusal(a, b, splittable))),
        }
    }

    fn cut_into_pieces(&mut self, transaction: &mut Transaction, watches: bool) {
        transaction.pieces.clear();
        transaction.frames.truncate(transaction.queued.last().map_or(0, |last| last.frame.end));
        for index in 0..transaction.queued.len() {
            let (frame, db) = (transaction.queued[index].frame.clone(), transaction.queued[index].db);
            // `None` stands for the command as it is.
            let rewritten = self.revisit(&transaction.frames[frame.clone()], |worker, command, args| {
                match command.action {
                    Action::Local(_) => Some(Vec::new()),
                    Action::Split(split) if transaction.split && (args.len() - 1) % split.step() == 0 => {
                        let one = |at| {
                            [args.get(0)]
                                .into_iter()
                                .chain(args.from(at).take(split.step()))
                                .collect::<Vec<_>>()
                        };
                        Some(
                            (1..args.len())
                                .step_by(split.step())
                                .map(|at| reply::build(|out| write::command(out, &one(at))))
                                .collect(),
                        )
                    }
                    Action::Scan => {
                        let cursor = worker.begin_scan(args).ok()?.cursor.node.to_string();
                        Some(vec![reply::build(|out| blocking::rewrite(out, args, &[(1, cursor.into())]))])
                    }
                    _ => None,
                }
            });
            let first = transaction.pieces.len();
            let frames = match rewritten.flatten() {
                Some(frames) => frames.iter().map(|frame| transaction.store(frame)).collect(),
                None => vec![frame],
            };
            transaction.pieces.extend(frames.into_iter().map(|frame| Piece {
                frame,
                db,
                after_select: false,
            }));
            transaction.queued[index].pieces = first..transaction.pieces.len();
        }
        if watches && transaction.pieces.is_empty() {
            // Only the node knows whether a watched key has changed.
            let frame = transaction.store(b"*1\r\n$4\r\nPING\r\n");
            transaction.pieces.push(Piece { frame, db: transaction.db, after_select: false });
        }
    }

    /// A piece without keys goes with the one before it.
    fn shards_of_pieces(&mut self, transaction: &Transaction) -> Attempt<Vec<usize>> {
        let mut shards = Vec::new();
        for piece in &transaction.pieces {
            let previous = shards.last().copied();
            let shard = self.revisit(&transaction.frames[piece.frame.clone()], |worker, command, args| {
                let mut keys = KeyList::new();
                command.keys.find(args, piece.db, &mut keys);
                previous.filter(|_| keys.is_empty()).map_or_else(|| worker.locate_all(&keys), Ok)
            });
            shards.push(shard.unwrap_or(Ok(0))?);
        }
        Ok(shards)
    }

    fn send_pieces(
        &mut self,
        key: LinkKey,
        transaction: &mut Transaction,
        items: &[usize],
        purpose: Purpose,
    ) {
        for &item in items {
            self.revisit(
                &transaction.frames[transaction.pieces[item].frame.clone()],
                |worker, command, args| {
                    if let Action::Script(source) = command.action {
                        worker.provide_script(key, source, args.get(1));
                    }
                },
            );
        }
        let link = &mut self.links[key];
        let mut db = link.context.db;
        link.ask(Purpose::Multi, &["MULTI"]);
        for &item in items {
            let piece = &mut transaction.pieces[item];
            piece.after_select = mem::replace(&mut db, piece.db) != piece.db;
            if piece.after_select {
                link.ask(Purpose::Queueing, &["SELECT", &db.to_string()]);
            }
            link.forward(Purpose::Queueing, Frame::new(&transaction.frames[piece.frame.clone()]));
        }
        if db != link.context.db {
            link.ask(Purpose::Queueing, &["SELECT", &link.context.db.to_string()]);
        }
        link.ask(purpose, &["EXEC"]);
    }

    pub(super) fn merge_exec(
        &mut self,
        client: ClientKey,
        transaction: &Transaction,
        fanout: &Fanout,
    ) -> Reply {
        self.unwatch(client);
        let ran = |reply: &&[u8]| elements(reply).is_some();
        if fanout.replies().next().is_some() && !fanout.replies().any(|reply| ran(&reply)) {
            let nil = || reply::null_array(self.clients[client].session.context.protocol);
            return merge::failure(fanout.replies(), true).unwrap_or_else(nil);
        }
        // Where one shard's part failed and another's ran, each of its commands gets that error.
        let mut parts: Vec<Option<Elements>> = fanout.part_replies().map(|reply| elements(reply?)).collect();
        let replies: Vec<&[u8]> = (transaction.pieces.iter().enumerate())
            .map(|(item, piece)| match parts.get_mut(fanout.carrier(item)) {
                Some(Some(part)) => part.nth(piece.after_select.into()),
                _ => fanout.reply_for(item).or(fanout.failure.as_deref()),
            })
            .map(|reply| reply.unwrap_or(b"-ERR a node answered with too few values\r\n"))
            .collect();
        let mut out = Vec::new();
        write::array(&mut out, transaction.queued.len());
        for queued in &transaction.queued {
            let own = &replies[queued.pieces.clone()];
            let merged = self.revisit(&transaction.frames[queued.frame.clone()], |worker, command, args| {
                worker.merge_queued(client, command, args, own)
            });
            out.extend_from_slice(merged.flatten().as_deref().or(own.first().copied()).unwrap_or(write::OK));
        }
        out.into()
    }

    /// The reply to one queued command, where that is not the node's as it is.
    fn merge_queued(
        &mut self,
        client: ClientKey,
        command: &Command,
        args: Args,
        replies: &[&[u8]],
    ) -> Option<Reply> {
        Some(match (command.action, replies) {
            (Action::Local(local), _) => self.answer_locally(client, local, args),
            (Action::Split(split), [_, _, ..]) => merge::per_key(split, replies),
            (_, [reply]) if is_error(reply) => return None,
            (Action::Publish(kind), _) => reply::integer(self.crew.census.receivers(kind, args.get(1))),
            (Action::AnyShard(merge) | Action::AllShards(merge), _) => {
                self.merge_nodes(client, merge, args, &self.view.clone(), replies.iter().copied())
            }
            (Action::Scan, [reply]) => {
                let mut scan = self.begin_scan(args).ok()?;
                self.add_page(client, &mut scan, reply).map_or_else(|error| error, |()| self.page(&scan))
            }
            _ => return None,
        })
    }
}
