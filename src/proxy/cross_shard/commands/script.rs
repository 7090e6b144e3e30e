//! A script within a program: it runs in an interpreter, and each of its calls is a command of the run.
//!
//! A replay gets the same start and the same replies, so its script makes the same calls. What else decides them
//! is recorded too: a refusal by the user's limits, and an end that came from outside.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Call;
use super::script_call::{self, Session};
use crate::command::{Effect, Key, KeyList, Source};
use crate::hub::{RunningScript, Sha};
use crate::lua::{self, Message};
use crate::proxy::cross_shard::run::{Flow, Halt, LOST, Run, to_bytes};
use crate::proxy::cross_shard::scripts::{Checkout, ScriptName, read_library};
use crate::proxy::rules::script_place::{self, Reason};
use crate::proxy::rules::{Account, Accounts, Reply, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{bulk, elements, is_error, number, write};

/// How often a script that makes no call is checked for a kill and for its time limit.
const REVIEW: Duration = Duration::from_millis(10);
/// The most that one call adds to a script's time, so that an outage ends no script.
const CALL_TIME: Duration = Duration::from_millis(10);
/// A script that has run this long can be killed.
const LONG: Duration = Duration::from_millis(100);

/// Precedes the client's error in the record of a script that was ended from outside.
const ENDED: u8 = b'!';

pub(super) async fn execute(run: &mut Run, call: Call<'_>, source: Source) -> Flow<Bytes> {
    if !call.command.keys.find(call.args, call.db, &mut KeyList::new()) {
        // The node has the right error for its count of keys.
        let home = run.home().await?;
        return run.read_one(call.op(home)).await;
    }
    let shard = run.home().await?;
    let start = run
        .record(async |run| {
            let text = match source {
                Source::Body => Ok(Bytes::new()),
                Source::Sha => Sha::from_hex(call.args.get(1))
                    .and_then(|sha| run.task.environment.hub.scripts.body(sha))
                    .ok_or_else(|| to_bytes(reply::no_script(&run.view().facts))),
                Source::Function => read_library(run, shard, call.args.get(1)).await?,
            };
            Ok(text.map_or_else(|error| error, |text| Start::encode(run, &text)))
        })
        .await?;
    if is_error(&start) {
        return Ok(start);
    }
    let Start { seed, version, user, text, valkey } = Start::decode(&start)
        .ok_or_else(|| Halt::Fail(reply::error("ERR its journal does not match its request")))?;
    if run.account.is_none() {
        // A replay goes on beyond its journal, where the user's limits still hold.
        run.account = Some(account_of(run, user));
    }
    let (name, is_function) = (call.args.get(1), source == Source::Function);
    let text = if source == Source::Body { name } else { text };
    let sha =
        Sha::from_hex(name).filter(|_| source == Source::Sha).unwrap_or_else(|| Sha::of(text)).to_string();

    let mut script = Script::new(run, call.db, is_function);
    script.interpreter.send(|channel| {
        channel.run(&lua::Run {
            sha: sha.as_bytes(),
            source: text,
            function: is_function.then_some(name),
            keys: call.keys.iter().map(|key| key.name).collect(),
            args: call.args.from(3 + call.keys.len()).collect(),
            protocol: run.protocol,
            read_only: call.command.effect == Effect::Read,
            seed,
            version,
            valkey,
        })
    });
    let protocol = run.protocol;
    run.is_in_script = true;
    let reply = script.serve(run).await;
    (run.is_in_script, run.allows_oom, run.protocol) = (false, false, protocol);
    let reply = reply?;
    script.count(run, call, if is_function { name } else { sha.as_bytes() });
    if script.session.messages.is_empty() {
        return Ok(reply);
    }
    let replies = run.write_last(&script.session.messages).await?;
    Ok(replies.into_iter().find(|own| is_error(own) && *own != LOST).unwrap_or(reply))
}

/// What a script starts with, beside its request. It is recorded as a RESP array.
struct Start<'a> {
    /// For `math.random`.
    seed: u32,
    /// The nodes'.
    version: u32,
    user: &'a [u8],
    /// Empty if the request has it.
    text: &'a [u8],
    valkey: lua::Valkey,
}

impl Start<'_> {
    fn encode(run: &Run, text: &[u8]) -> Bytes {
        to_bytes(reply::build(|out| {
            write::array(out, 5);
            write::integer(out, fastrand::u32(..));
            write::integer(out, run.view().facts.version_number());
            write::bulk(out, run.account.as_ref().map_or("", |account| &account.name));
            write::bulk(out, text);
            write::integer(out, run.view().facts.valkey_version_number());
        }))
    }

    fn decode(record: &[u8]) -> Option<Start<'_>> {
        let mut fields = elements(record)?;
        Some(Start {
            seed: number(fields.next()?)?.try_into().ok()?,
            version: number(fields.next()?)?.try_into().ok()?,
            user: bulk(fields.next()?)?,
            text: bulk(fields.next()?)?,
            // An earlier keyway left it out.
            valkey: lua::Valkey(fields.next().map_or(Some(0), number)?.try_into().ok()?),
        })
    }
}

fn account_of(run: &Run, user: &[u8]) -> Rc<Account> {
    let (environment, clients) = (&run.task.environment, &run.task.settings().config.clients);
    let quotas = environment.shared.quotas.adopt(&clients.users, &environment.hub.metrics.users);
    Accounts::new(clients, quotas).named(user).unwrap_or_else(|| Rc::new(Account::removed(user)))
}

fn abort(run: &Run, cause: &str, error: String) -> Reply {
    run.task.environment.hub.metrics.scripts.aborts.with_label_values(&[cause]).inc();
    reply::error(error)
}

struct Script {
    interpreter: Checkout,
    status: Arc<RunningScript>,
    is_function: bool,
    session: Session,
    began: Timestamp,
    /// What counts toward `scripts.time_limit`.
    spent: Duration,
    calls: u64,
}

impl Script {
    fn new(run: &Run, db: u32, is_function: bool) -> Script {
        Script {
            interpreter: Checkout::new(&run.task, run.account.as_ref().map_or("", |account| &account.name)),
            status: run.task.environment.hub.script_runs.begin(is_function),
            is_function,
            session: Session { db, messages: Vec::new() },
            began: run.task.now(),
            spent: Duration::ZERO,
            calls: 0,
        }
    }

    /// Answers the interpreter until it has the client's reply.
    async fn serve(&mut self, run: &mut Run) -> Flow<Bytes> {
        if run.has_begun() {
            self.status.begin_write();
        }
        loop {
            let mut heard = None;
            let objection = run.record(async |run| Ok(self.hear(run, &mut heard).await)).await?;
            if objection.first() == Some(&ENDED) {
                return Ok(objection.slice(1..));
            }
            let message = match heard {
                Some(message) => message,
                // What follows in the journal rests on this message.
                None => self.listen(run).await.map_err(Halt::Fail)?,
            };
            let answer = match message {
                Message::Done(reply) => return Ok(reply),
                _ if !objection.is_empty() => objection,
                Message::Call { request, protocol, allows_oom, .. } => {
                    let began = run.task.now();
                    (run.protocol, run.allows_oom) = (protocol, allows_oom);
                    let reply = script_call::execute(run, &mut self.session, &request).await?;
                    self.spent += CALL_TIME.min(run.task.now() - began);
                    reply
                }
                _ => Bytes::from_static(write::OK),
            };
            self.interpreter.send(|channel| channel.reply(&answer));
        }
    }

    /// Takes the interpreter's next message into `heard`, and returns what the journal must record of it: the
    /// answer if keyway gives that itself, [`ENDED`] and an error if the script ends here, or else nothing.
    async fn hear(&mut self, run: &Run, heard: &mut Option<Message>) -> Bytes {
        match self.listen(run).await.and_then(|message| self.judge(run, heard.insert(message))) {
            Ok(answer) => answer.map(to_bytes).unwrap_or_default(),
            Err(error) => [&[ENDED], &error[..]].concat().into(),
        }
    }

    /// An error ends the script.
    fn judge(&mut self, run: &Run, message: &Message) -> Result<Option<Reply>, Reply> {
        Ok(match message {
            Message::Call { .. } if let Some(error) = run.memory_error() => return Err(error),
            Message::Call { request, no_writes, .. } => {
                self.calls += 1;
                match script_call::admit(run, self.session.db, request, *no_writes) {
                    Ok(Effect::Write) if !self.status.begin_write() => return Err(self.killed(run)),
                    admitted => admitted.err(),
                }
            }
            Message::Check { request } => Some(script_call::check(run, request)),
            Message::Log { level, text } => {
                match level {
                    0 | 1 => tracing::debug!(?text, "a script logs"),
                    2 => tracing::info!(?text, "a script logs"),
                    _ => tracing::warn!(?text, "a script logs"),
                }
                None
            }
            Message::Done(_) | Message::Proof(_) => None,
        })
    }

    fn killed(&self, run: &Run) -> Reply {
        let command = if self.is_function { "FUNCTION" } else { "SCRIPT" };
        abort(run, "killed", format!("ERR Script killed by user with {command} KILL..."))
    }

    /// An error ends the script.
    async fn listen(&mut self, run: &Run) -> Result<Message, Reply> {
        let task = &run.task;
        let (cause, error) = loop {
            let (began, limit) = (task.now(), task.settings().config.scripts.time_limit);
            if began - self.began >= LONG {
                self.status.mark_long();
            }
            if self.status.is_killed() {
                return Err(self.killed(run));
            } else if self.spent >= limit && !run.is_replaying() {
                let limit = humantime::format_duration(limit);
                break (
                    "time_limit",
                    format!("ERR the script ran for scripts.time_limit, {limit}; its writes stay"),
                );
            }
            let received = self.interpreter.receive(began + REVIEW).await;
            self.spent += task.now() - began;
            match received {
                Ok(Some(message)) => return Ok(message),
                // A replay may be slower than the run was, but not without end.
                Ok(None) if run.is_replaying() && self.spent >= limit * 4 => {
                    break ("time_limit", "ERR the script's replay does not end".to_owned());
                }
                Ok(None) => {}
                Err(why) => {
                    break (
                        "crash",
                        format!("ERR the Lua interpreter failed: {why}; the script's writes stay"),
                    );
                }
            }
        };
        Err(abort(run, cause, error))
    }

    fn count(&self, run: &Run, call: Call, name: &[u8]) {
        let (environment, view, time) = (&run.task.environment, run.view(), run.task.now() - self.began);
        let known = match self.is_function {
            true => ScriptName::function(name),
            false => Sha::from_hex(name).map(ScriptName::Script),
        };
        let verdict = || {
            Ok::<_, Infallible>(
                known.and_then(|name| environment.verdicts.borrow().last(&name)).unwrap_or_default(),
            )
        };
        let Ok(reason) = script_place::reason(
            &view,
            &run.task.settings().config,
            run.account.as_deref(),
            call.keys,
            verdict,
        );
        let (reason, metrics) = (reason.unwrap_or(Reason::Transaction), &environment.hub.metrics.scripts);
        metrics.runs.with_label_values(&[reason.label()]).inc();
        metrics.calls.inc_by(self.calls);
        metrics.seconds.inc_by(time.as_secs_f64());
        environment.hub.script_runs.count(name, self.is_function, (self.calls, time), || {
            let mut touched: Vec<_> = run.keys().collect();
            touched.sort_unstable();
            let others = touched.into_iter().map(|(db, name)| Key::new(db, name));
            let keys: Vec<_> = call.keys.iter().copied().chain(others).collect();
            (reason.sentence().to_owned(), reason.pin(&view, call.db, !call.keys.is_empty(), &keys))
        });
    }
}
