//! Asks the other proxies of a fleet for a script's text, or to kill a script.

use std::rc::Rc;
use std::time::Duration;

use tokio::sync::oneshot::error::TryRecvError;

use crate::config::State;
use crate::hub::{Kill, NodeFacts, Question};
use crate::proxy::cross_shard::task::Task;
use crate::proxy::rules::{Reply, reply};

/// The admin side answers sooner, if it runs.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn ask(task: &Task, question: Question) -> Option<Kill> {
    if !matches!(task.settings().config.state, State::Etcd(_)) {
        return None;
    }
    let (mut receiver, deadline) =
        (task.environment.hub.script_questions.ask(question), task.now() + ANSWER_TIMEOUT);
    loop {
        match receiver.try_recv() {
            Err(TryRecvError::Empty) if task.now() < deadline => task.await_change().await,
            received => return received.ok().flatten(),
        }
    }
}

/// Answers `NOTBUSY` if no other proxy runs a long script.
pub(super) async fn kill(task: Rc<Task>, is_function: bool) {
    let kill = ask(&task, Question::Kill { is_function }).await;
    task.answer(kill.map_or(reply::error("NOTBUSY No scripts in execution right now."), |kill| {
        kill_reply(kill, is_function, &task.view().facts)
    }));
}

/// In Redis's words.
pub fn kill_reply(kill: Kill, is_function: bool, facts: &NodeFacts) -> Reply {
    match kill {
        Kill::Done => reply::OK,
        Kill::HasWritten => reply::error(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either \
             wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ),
        Kill::OtherKind => reply::busy(facts, !is_function),
    }
}
