//! Scripts and functions: where one without keys runs, and loading a body where it is missing.

use bytes::Bytes;

use crate::command::{Action, Effect, Key, KeyList, Source};
use crate::config::State;
use crate::hub::Sha;
use crate::proxy::io::Frame;
use crate::proxy::rules::{Reply, crossing, reply, script_text};
use crate::proxy::state::{
    Attempt, Call, ClientKey, Duty, Job, LinkKey, MASTER, Purpose, RequestKey, Stage, Ticket, Worker,
};
use crate::resp::{RequestScanner, Value};

const VOUCHER: &str = "-- keyway found no key in ";

/// An empty script whose presence on a node says that the script `sha` touches no key.
fn voucher(sha: Sha) -> Vec<u8> {
    format!("{VOUCHER}{sha}").into()
}

impl Worker {
    pub fn script(&mut self, call: Call, source: Source) -> Attempt {
        let db = self.db(call.client);
        let unpinned = self.shards.len() > 1 && self.view.topology.layout.database_pin(db).is_none();
        let inspected = matches!(self.requests[call.request].job, Job::Inspected);
        let mut keys = KeyList::new();
        match source {
            _ if inspected => {}
            _ if unpinned && call.args.is(2, "0") && self.lacks_text(source, call.args.get(1)) => {
                return self.inspect(call, source);
            }
            _ => self.script_keys(call, source, db, &mut keys)?,
        }
        self.keep_together(call, &keys)?;
        let shard = self.locate_all(&keys)?;
        // Only the read-only forms may run on a replica: any other may write.
        let link = self.link_for(call.client, self.whole(shard)?, call.command.effect)?;
        self.requests[call.request].runs_script = true;
        if let Some(sha) = self.provide_script(link, source, call.args.get(1)).filter(|_| !inspected) {
            self.requests[call.request].job = Job::Script(sha);
        }
        self.send_whole(call, link);
        Ok(())
    }

    /// Appends the keys that decide where a script runs, if any do.
    pub(super) fn script_keys<'a>(
        &mut self,
        call: Call<'a>,
        source: Source,
        db: u32,
        keys: &mut KeyList<'a>,
    ) -> Result<(), Reply> {
        let known = keys.len();
        if !call.command.keys.find(call.args, db, keys) || keys.len() > known {
            return Ok(());
        }
        if self.view.topology.layout.database_pin(db).is_some() {
            keys.push(Key::new(db, crossing::ANY_KEY));
            return Ok(());
        }
        let keyless = match source {
            Source::Body => Some(script_text::is_keyless(call.args.get(1))),
            Source::Sha => (Sha::from_hex(call.args.get(1)).and_then(|sha| self.hub.scripts.body(sha)))
                .map(|body| script_text::is_keyless(&body)),
            Source::Function => None,
        };
        if keyless == Some(false) {
            self.record_crossing(call, &[], false);
        }
        match (keyless, self.shards.len()) {
            (Some(true), _) | (_, 1) => {}
            (None, _) if source == Source::Sha => return Err(reply::NO_SCRIPT),
            _ => return Err(self.refusal(crossing::keyless_refusal(db))),
        }
        Ok(())
    }

    /// Keeps a body that is sent, or loads the one that a SHA names. Returns the SHA in that case.
    pub(super) fn provide_script(&mut self, link: LinkKey, source: Source, script: &[u8]) -> Option<Sha> {
        match source {
            Source::Body => self.remember_script(script),
            Source::Sha => return Sha::from_hex(script).inspect(|&sha| self.preload(link, sha)),
            Source::Function => {}
        }
        None
    }

    /// The other proxies of a fleet never see the body, so the masters get it at once, and with it
    /// the verdict on its text. Control carries both on to replicas and to later masters.
    pub(super) fn remember_script(&mut self, body: &[u8]) {
        let sha = Sha::of(body);
        if !self.hub.scripts.remember(sha, body) || !matches!(self.config().state, State::Etcd(_)) {
            return;
        }
        for shard in 0..self.shards.len() {
            if let Some(link) = self.ready_link(shard, MASTER, Duty::Errands) {
                self.preload(link, sha);
            }
        }
        if script_text::is_keyless(body) && !body.starts_with(VOUCHER.as_bytes()) {
            self.remember_script(&voucher(sha));
        }
    }

    /// Queues `SCRIPT LOAD` unless that was done on this link before, or the body is unknown.
    pub(super) fn preload(&mut self, key: LinkKey, sha: Sha) {
        /// Bounds the set when an application generates its scripts.
        const REMEMBERED: usize = 4096;
        let (loaded, flushes) = &mut self.links[key].scripts;
        if std::mem::replace(flushes, self.hub.scripts.flushes()) != *flushes || loaded.len() >= REMEMBERED {
            loaded.clear();
        }
        if !loaded.contains(&sha)
            && let Some(body) = self.hub.scripts.body(sha)
        {
            loaded.insert(sha);
            self.link_due(key).ask(Purpose::Ignore, &[&b"SCRIPT"[..], b"LOAD", &body]);
        }
    }

    /// After `NOSCRIPT`: somebody flushed the node. True if the request can be sent again in order.
    pub fn forget_script(&mut self, link: LinkKey, ticket: Ticket) -> bool {
        self.links[link].scripts.0.clear();
        let request = &mut self.requests[ticket.request];
        let Job::Script(sha) = request.job else { return false };
        request.failures = request.failures.saturating_add(1);
        let (first_time, next) = (request.failures == 1, request.next);
        let is_last_sent = next.is_none_or(|next| self.requests[next].stage == Stage::New);
        // A script may itself return this error, after it has written.
        let spells_error = |text: &[u8]| memchr::memmem::find(text, b"NOSCRIPT").is_some();
        first_time
            && is_last_sent
            && self.hub.scripts.body(sha).is_some_and(|body| !spells_error(&body))
            && !spells_error(&self.requests[ticket.request].bytes.frame())
    }

    fn lacks_text(&self, source: Source, script: &[u8]) -> bool {
        match source {
            Source::Body => false,
            Source::Sha => Sha::from_hex(script).is_some_and(|sha| self.hub.scripts.body(sha).is_none()),
            Source::Function => true,
        }
    }

    /// Asks a node about a script that declares no keys and whose text this proxy does not have.
    fn inspect(&mut self, call: Call, source: Source) -> Attempt {
        self.take_turn(call)?;
        let shard = self.any_shard();
        self.pass_master(shard)?;
        let link = self.master_link(call.client, shard, Effect::Read)?;
        let request = &mut self.requests[call.request];
        (request.job, request.effect) = (Job::Inspect, Effect::Read);
        let purpose = self.issue(call, link, 0);
        match Sha::from_hex(call.args.get(1)).filter(|_| source == Source::Sha) {
            Some(sha) => {
                self.links[link].ask(purpose, &["SCRIPT", "EXISTS", &Sha::of(&voucher(sha)).to_string()])
            }
            None => self.links[link].ask(purpose, &["FUNCTION", "LIST", "WITHCODE"]),
        }
        Ok(())
    }

    pub fn inspected(&mut self, client: ClientKey, key: RequestKey, answer: &[u8]) {
        let answer = Value::parse(&Bytes::copy_from_slice(answer)).unwrap_or(Value::Null);
        let (frame, mut scanner) = (self.requests[key].bytes.frame(), RequestScanner::default());
        let args = scanner.split(&frame);
        let Some(command) = self.table.find(args) else { return };
        let error = if command.action == Action::Script(Source::Sha) {
            (answer.items() != [Value::Integer(1)]).then_some(reply::NO_SCRIPT)
        } else {
            // If no library has it, the node will say so.
            let keyless = script_text::library_of(&answer, args.get(1)).is_none_or(script_text::is_keyless);
            (!keyless).then(|| self.refusal(crossing::keyless_refusal(self.db(client))))
        };
        match error {
            Some(error) => self.finish(key, Frame::new(&error)),
            None => {
                (self.requests[key].job, self.requests[key].effect) = (Job::Inspected, command.effect);
                self.send_again(key);
            }
        }
    }
}
