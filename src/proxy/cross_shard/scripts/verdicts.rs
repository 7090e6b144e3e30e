//! One worker's cache of [`Verdict`]s on scripts and functions, and the analysis that fills it: fetch the
//! text, and have an interpreter list its calls.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::{Checkout, fleet};

use crate::hub::{Question, Scripts, Sha};
use crate::journal::Request;
use crate::lua::Message;
use crate::proxy::cross_shard::run::{Flow, Op, Run, to_bytes};
use crate::proxy::cross_shard::task::Task;
use crate::proxy::rules::{Verdict, reply, script_text};
use crate::proxy::time::Timestamp;
use crate::resp::{Value, is_error};
use crate::topology::ShardId;

/// An application that generates its scripts must not fill the memory.
const MAX_VERDICTS: usize = 10_000;
const MAX_NAME: usize = 256;
/// Each may take an interpreter.
const MAX_ANALYSES: usize = 3;
const PROOF_TIME: Duration = Duration::from_secs(5);
/// How long the verdict on a function is believed. Another proxy, or someone at the nodes, may replace the
/// function.
const FUNCTION_HOLDS: Duration = Duration::from_secs(1);
/// How long a node's [`marker`] is believed. The script's text may turn up later, and tell more.
const MARKER_HOLDS: Duration = Duration::from_secs(60);

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum ScriptName {
    Script(Sha),
    Function(SmallVec<[u8; 24]>),
}

impl ScriptName {
    /// `None` for a name that is too long to keep.
    pub fn function(name: &[u8]) -> Option<ScriptName> {
        (name.len() <= MAX_NAME).then(|| ScriptName::Function(name.into()))
    }

    /// Changes when a client of this proxy changes what the name stands for.
    fn epoch(&self, scripts: &Scripts) -> u64 {
        if let ScriptName::Script(_) = self { scripts.flushes() } else { scripts.library_changes() }
    }
}

pub struct AnalysisRequest {
    pub name: ScriptName,
    pub user: String,
    /// The shard to ask for a marker or a function's library. It is one that the request needs anyway.
    pub shard: ShardId,
}

#[derive(Clone)]
struct Entry {
    verdict: Rc<Verdict>,
    /// Of the text that was read.
    sha: Option<Sha>,
    epoch: u64,
    asked: Timestamp,
    /// It is valid for the requests that are ready within this time after `asked`.
    holds: Duration,
}

#[derive(Default)]
pub struct Verdicts {
    entries: HashMap<ScriptName, Entry>,
    analyses: HashSet<ScriptName>,
    /// Whether the requests that wait for a verdict are to be attempted again.
    pub has_news: bool,
}

impl Verdicts {
    /// The verdict for a request that has been `ready` since then, and whether to analyse the script (again).
    pub fn get(&self, name: &ScriptName, scripts: &Scripts, ready: Timestamp) -> (Option<Rc<Verdict>>, bool) {
        match self.entries.get(name).filter(|entry| entry.epoch == name.epoch(scripts)) {
            // It is renewed halfway through its life, so that a function in frequent use never waits.
            Some(entry) if ready - entry.asked <= entry.holds => {
                (Some(entry.verdict.clone()), ready - entry.asked > entry.holds / 2)
            }
            _ => (None, true),
        }
    }

    /// However old it is.
    pub fn last(&self, name: &ScriptName) -> Option<Rc<Verdict>> {
        self.entries.get(name).map(|entry| entry.verdict.clone())
    }

    /// False if it is being analysed already, or too many others are.
    pub fn begin_analysis(&mut self, name: &ScriptName) -> bool {
        self.analyses.len() < MAX_ANALYSES && self.analyses.insert(name.clone())
    }

    /// Their tasks have been dropped.
    pub fn abandon_analyses(&mut self) {
        self.analyses.clear();
    }

    fn end_analysis(&mut self, name: ScriptName, entry: Entry) {
        if self.entries.len() >= MAX_VERDICTS {
            self.entries.clear();
        }
        self.analyses.remove(&name);
        self.entries.insert(name, entry);
        self.has_news = true;
    }
}

/// What cannot be found out counts as unproven, but only for the requests that have waited for it.
pub async fn analyse(task: Rc<Task>, request: AnalysisRequest) {
    let (environment, name) = (&task.environment, &request.name);
    let mut run = Run::new(&task, environment.hub.locks.new_program(), Request::default());
    let mut entry = Entry {
        verdict: Rc::new(Verdict::unproven("its text could not be read")),
        sha: None,
        epoch: name.epoch(&environment.hub.scripts),
        asked: task.now(),
        holds: Duration::ZERO,
    };
    match name {
        ScriptName::Script(sha) => analyse_script(&mut run, &request, *sha, &mut entry).await,
        ScriptName::Function(function) => analyse_function(&mut run, &request, function, &mut entry).await,
    };
    let to_mark =
        entry.sha.filter(|_| matches!(name, ScriptName::Script(_)) && entry.verdict.why_unproven.is_none());
    environment.verdicts.borrow_mut().end_analysis(request.name, entry);
    if let Some(sha) = to_mark.filter(|&sha| environment.hub.scripts.is_shared(sha)) {
        mark_as_proven(&mut run, sha).await;
    }
}

async fn analyse_script(run: &mut Run, request: &AnalysisRequest, sha: Sha, entry: &mut Entry) -> Option<()> {
    let task = run.task.clone();
    let scripts = &task.environment.hub.scripts;
    if scripts.body(sha).is_none() {
        fleet::ask(&task, Question::Text(sha)).await;
    }
    if let Some(text) = scripts.body(sha) {
        entry.verdict = prove(&task, &request.user, &text, None).await?;
        (entry.sha, entry.holds) = (Some(sha), Duration::MAX);
        return Some(());
    }
    let question = ["SCRIPT", "EXISTS", &Sha::of(marker(sha).as_bytes()).to_string()];
    let answer = run.read_one(Op::new(request.shard, any_db(run), &question)).await.ok()?;
    (answer == b"*1\r\n:1\r\n"[..]).then(|| (entry.verdict, entry.holds) = (Rc::default(), MARKER_HOLDS))
}

async fn analyse_function(
    run: &mut Run,
    request: &AnalysisRequest,
    function: &[u8],
    entry: &mut Entry,
) -> Option<()> {
    let library = read_library(run, request.shard, function).await.ok()?.ok()?;
    let (task, sha) = (&run.task, Some(Sha::of(&library)));
    let former = task.environment.verdicts.borrow().entries.get(&request.name).cloned();
    entry.verdict = match former.filter(|former| former.sha == sha) {
        Some(former) => former.verdict,
        None => prove(task, &request.user, &library, Some(function)).await?,
    };
    (entry.sha, entry.holds) = (sha, FUNCTION_HOLDS);
    Some(())
}

/// The text of the library that has the function, or the error for a client that calls it.
pub async fn read_library(run: &mut Run, shard: ShardId, function: &[u8]) -> Flow<Result<Bytes, Bytes>> {
    let question = Op::new(shard, any_db(run), &["FUNCTION", "LIST", "WITHCODE"]);
    let answer = run.peek(&[question]).await?.swap_remove(0);
    if is_error(&answer) {
        return Ok(Err(answer));
    }
    let libraries = Value::parse(&answer).unwrap_or(Value::Null);
    let library = script_text::library_of(&libraries, function).map(Bytes::copy_from_slice);
    Ok(library.ok_or_else(|| to_bytes(reply::error("ERR Function not found"))))
}

/// `None` if the interpreter has failed.
async fn prove(task: &Rc<Task>, user: &str, text: &[u8], function: Option<&[u8]>) -> Option<Rc<Verdict>> {
    let interpreter = Checkout::new(task, user);
    interpreter.send(|channel| channel.prove(text, function));
    let mut verdict = match interpreter.receive(task.now() + PROOF_TIME).await.ok()? {
        Some(Message::Proof(proof)) => Verdict::of(proof, &task.view().facts.commands),
        _ => Verdict::unproven("reading it takes too long"),
    };
    // A node would answer for keyway's own login.
    verdict.commands.take_if(|_| memchr::memmem::find(text, b"acl_check_cmd").is_some());
    Some(Rc::new(verdict))
}

/// An empty script whose presence on a node says that the script `sha` is proven. A node cannot give a text back.
fn marker(sha: Sha) -> String {
    format!("-- keyway proved that {sha} keeps to its keys")
}

/// Where that fails, a proxy without the text answers `NOSCRIPT`.
async fn mark_as_proven(run: &mut Run, sha: Sha) {
    let marker = marker(sha);
    // In a fleet, control carries it on to replicas and to later masters.
    run.task.environment.hub.scripts.remember(Sha::of(marker.as_bytes()), marker.as_bytes());
    let load = |shard| Op::new(shard, any_db(run), &["SCRIPT", "LOAD", &marker]);
    let loads: Vec<_> = run.shards().into_iter().map(load).collect();
    let _ = run.peek(&loads).await;
}

fn any_db(run: &Run) -> u32 {
    run.task.settings().config.backend.db
}
