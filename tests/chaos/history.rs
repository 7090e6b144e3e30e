//! What clients saw of one key, and whether one Redis could have shown them that.
//!
//! Every key is a list to which writers append tokens that never repeat. So the list that is
//! stored in the end tells which writes of unknown outcome were applied, and in what order, and
//! the linearizability checker has next to nothing left to search.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action as Event, History};
use todc_utils::specifications::Specification;

/// One request. A connection's requests are listed in the order sent.
#[derive(Clone, Debug)]
pub struct Op {
    pub connection: String,
    pub sent: Duration,
    pub answered: Duration,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Answered with the list's new length. If `twinned`, a second list got the token atomically.
    Append {
        token: String,
        twinned: bool,
        outcome: Outcome<usize>,
    },
    /// Moves the list's first token to the list of those taken.
    Take(Outcome<String>),
    Read(Vec<String>),
}

#[derive(Clone, Debug)]
#[expect(dead_code, reason = "the errors are only printed, in the history that a failure leaves")]
pub enum Outcome<T> {
    Acknowledged(T),
    /// The reply promised that nothing was applied.
    Refused(String),
    Unknown(String),
}

impl<T: Clone> Outcome<T> {
    /// What a request that lasted for `request` promises of a backup that was taken within `moment`.
    pub fn as_of(&self, request: &Range<Duration>, moment: &Range<Duration>) -> Outcome<T> {
        match self {
            _ if request.start > moment.end => Outcome::Refused("sent after the backup".to_owned()),
            Outcome::Acknowledged(_) if request.end >= moment.start => {
                Outcome::Unknown("under way during the backup".to_owned())
            }
            outcome => outcome.clone(),
        }
    }
}

/// The history that a backup which was taken within `moment` must agree with.
pub fn as_of(ops: &[Op], moment: &Range<Duration>) -> Vec<Op> {
    let rewind = |op: &Op| {
        let (mut op, request) = (op.clone(), op.sent..op.answered);
        match &mut op.action {
            Action::Append { outcome, .. } => *outcome = outcome.as_of(&request, moment),
            Action::Take(outcome) => *outcome = outcome.as_of(&request, moment),
            Action::Read(_) if op.answered >= moment.start => return None,
            Action::Read(_) => {}
        }
        Some(op)
    };
    ops.iter().filter_map(rewind).collect()
}

/// A key's three lists, read once all is calm.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stored {
    pub taken: Vec<String>,
    pub list: Vec<String>,
    pub twin: Vec<String>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Violation {
    #[error("the acknowledged write {0} is lost")]
    Lost(String),
    #[error("{0} was applied or delivered twice")]
    Repeated(String),
    #[error("a request of connection {0} overtook an earlier one")]
    Reordered(String),
    #[error("{0} took effect, but was refused or never asked for")]
    Unasked(String),
    #[error("a script or transaction was applied in part")]
    Torn,
    #[error("connection {0} read a list that never existed")]
    Misread(String),
    #[error("the history is not linearizable")]
    NotLinearizable,
}

pub fn check(ops: &[Op], stored: &Stored) -> Result<(), Violation> {
    let log = Log::new(ops, stored)?;
    let mut steps = Vec::new();
    for op in ops {
        steps.extend(log.step(op)?.map(|step| (op, step)));
    }
    log.check_twin(&stored.twin)?;
    check_order_of_each_connection(&steps)?;
    steps.extend(log.unanswered_takes(ops, &steps)?);
    if is_linearizable(&steps) { Ok(()) } else { Err(Violation::NotLinearizable) }
}

/// Every token that was appended for good, in order, beside the requests that sent tokens.
struct Log<'a> {
    tokens: Vec<&'a str>,
    taken: usize,
    sent: HashMap<&'a str, (bool, &'a Outcome<usize>)>,
}

impl<'a> Log<'a> {
    fn new(ops: &'a [Op], stored: &'a Stored) -> Result<Log<'a>, Violation> {
        let sent = ops.iter().filter_map(|op| match &op.action {
            Action::Append { token, twinned, outcome } => Some((token.as_str(), (*twinned, outcome))),
            _ => None,
        });
        let log = Log {
            tokens: stored.taken.iter().chain(&stored.list).map(String::as_str).collect(),
            taken: stored.taken.len(),
            sent: sent.collect(),
        };
        let mut seen = HashSet::new();
        for &token in &log.tokens {
            if !seen.insert(token) {
                return Err(Violation::Repeated(token.to_owned()));
            }
            if matches!(log.sent.get(token), None | Some((_, Outcome::Refused(_)))) {
                return Err(Violation::Unasked(token.to_owned()));
            }
        }
        Ok(log)
    }

    fn index(&self, token: &str) -> Option<usize> {
        self.tokens.iter().position(|other| *other == token)
    }

    /// The request's effect, if it is known to have had one.
    fn step(&self, op: &Op) -> Result<Option<Step>, Violation> {
        Ok(match &op.action {
            Action::Append { token, outcome: Outcome::Acknowledged(length), .. } => {
                let index = self.index(token).ok_or_else(|| Violation::Lost(token.clone()))?;
                Some(Step::Append { index, length: Some(*length) })
            }
            Action::Append { token, .. } => {
                self.index(token).map(|index| Step::Append { index, length: None })
            }
            Action::Take(Outcome::Acknowledged(token)) => {
                let index = self.index(token).filter(|index| *index < self.taken);
                let index = index.ok_or_else(|| Violation::Lost(format!("that took {token}")))?;
                Some(Step::Take { index, answered: true })
            }
            Action::Take(_) => None,
            Action::Read(tokens) => {
                // A read may see writes that no replica has yet. They die with their master,
                // and their senders are told that the outcome is unknown.
                let length = tokens.iter().zip(&self.tokens).take_while(|(read, kept)| read == kept).count();
                if !tokens[length..].iter().all(|token| self.died_unacknowledged(token)) {
                    return Err(Violation::Misread(op.connection.clone()));
                }
                Some(Step::Read { length })
            }
        })
    }

    fn died_unacknowledged(&self, token: &str) -> bool {
        self.index(token).is_none() && matches!(self.sent.get(token), Some((_, Outcome::Unknown(_))))
    }

    fn check_twin(&self, twin: &[String]) -> Result<(), Violation> {
        let twinned = self.tokens.iter().filter(|token| self.sent[*token].0);
        if twinned.eq(twin) { Ok(()) } else { Err(Violation::Torn) }
    }

    /// Charges each token that was taken without an answer to a take of unknown outcome.
    /// The earliest are charged first, which leaves the checker the most freedom.
    fn unanswered_takes<'o>(
        &self,
        ops: &'o [Op],
        steps: &[(&Op, Step)],
    ) -> Result<Vec<(&'o Op, Step)>, Violation> {
        let mut delivered = HashSet::new();
        for (_, step) in steps {
            if let Step::Take { index, .. } = *step
                && !delivered.insert(index)
            {
                return Err(Violation::Repeated(self.tokens[index].to_owned()));
            }
        }
        let mut unknown: Vec<&Op> =
            ops.iter().filter(|op| matches!(op.action, Action::Take(Outcome::Unknown(_)))).collect();
        unknown.sort_by_key(|op| op.sent);
        let mut unknown = unknown.into_iter();
        let charge = |index: usize| match unknown.next() {
            Some(op) => Ok((op, Step::Take { index, answered: false })),
            None => Err(Violation::Unasked(format!("a take of {}", self.tokens[index]))),
        };
        (0..self.taken).filter(|index| !delivered.contains(index)).map(charge).collect()
    }
}

/// Pipelined requests overlap in time, so linearizability alone would let them swap.
fn check_order_of_each_connection(steps: &[(&Op, Step)]) -> Result<(), Violation> {
    let mut seen: HashMap<&str, usize> = HashMap::new();
    for (op, step) in steps {
        let (before, after) = match *step {
            Step::Append { index, .. } => (index, index + 1),
            Step::Read { length } => (length, length),
            Step::Take { .. } => continue,
        };
        if seen.insert(&op.connection, after).is_some_and(|earlier| before < earlier) {
            return Err(Violation::Reordered(op.connection.clone()));
        }
    }
    Ok(())
}

/// A request in terms of the log. A `length` is that of the list, without the tokens taken.
#[derive(Clone, Copy, Debug)]
enum Step {
    Append { index: usize, length: Option<usize> },
    Take { index: usize, answered: bool },
    Read { length: usize },
}

/// One list on one Redis: how much of the log was appended so far, and how much taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct List {
    appended: usize,
    taken: usize,
}

impl Specification for List {
    type State = List;
    type Operation = Step;

    fn init() -> List {
        List { appended: 0, taken: 0 }
    }

    fn apply(step: &Step, list: &List) -> (bool, List) {
        let List { appended, taken } = *list;
        match *step {
            Step::Append { index, length } => (
                index == appended && length.is_none_or(|length| length == appended + 1 - taken),
                List { appended: appended + 1, taken },
            ),
            Step::Take { index, .. } => {
                (index == taken && taken < appended, List { appended, taken: taken + 1 })
            }
            Step::Read { length } => (length == appended - taken, *list),
        }
    }
}

fn is_linearizable(steps: &[(&Op, Step)]) -> bool {
    let mut events = Vec::new();
    for (process, &(op, step)) in steps.iter().enumerate() {
        // A request of unknown outcome may take effect at any later time.
        let open = matches!(step, Step::Append { length: None, .. } | Step::Take { answered: false, .. });
        events.push((op.sent, process, Event::Call(step)));
        events.push((if open { Duration::MAX } else { op.answered }, process, Event::Response(step)));
    }
    events.sort_by_key(|(time, _, event)| (*time, matches!(event, Event::Response(_))));
    let events: Vec<_> = events.into_iter().map(|(_, process, event)| (process, event)).collect();
    events.is_empty() || WGLChecker::<List>::is_linearizable(History::from_actions(events))
}

mod tests {
    use super::*;

    fn op(connection: &str, sent: u64, answered: u64, action: Action) -> Op {
        let (sent, answered) = (Duration::from_millis(sent), Duration::from_millis(answered));
        Op { connection: connection.to_owned(), sent, answered, action }
    }

    fn tokens(text: &str) -> Vec<String> {
        text.split_whitespace().map(str::to_owned).collect()
    }

    fn append(token: &str, outcome: Outcome<usize>) -> Action {
        Action::Append { token: token.to_owned(), twinned: false, outcome }
    }

    fn acknowledged(token: &str, length: usize) -> Action {
        append(token, Outcome::Acknowledged(length))
    }

    fn unknown(token: &str) -> Action {
        append(token, Outcome::Unknown(String::new()))
    }

    fn list(text: &str) -> Stored {
        Stored { list: tokens(text), ..Stored::default() }
    }

    #[test]
    fn a_write_of_unknown_outcome_may_land_late_or_be_seen_and_vanish() {
        let late = [op("1", 0, 1, unknown("a")), op("2", 2, 3, acknowledged("b", 1))];
        assert_eq!(check(&late, &list("b a")), Ok(()));
        let seen = [op("1", 0, 3, unknown("a")), op("2", 1, 2, Action::Read(tokens("a")))];
        assert_eq!(check(&seen, &list("")), Ok(()));
    }

    #[test]
    fn lost_repeated_refused_and_reordered_writes_are_found() {
        let pipeline = [op("1", 0, 1, acknowledged("a", 2)), op("1", 0, 1, acknowledged("b", 1))];
        assert_eq!(check(&pipeline, &list("b")), Err(Violation::Lost("a".into())));
        assert_eq!(check(&pipeline, &list("b a a")), Err(Violation::Repeated("a".into())));
        assert_eq!(check(&pipeline, &list("b a")), Err(Violation::Reordered("1".into())));
        let refused = [op("1", 0, 1, append("a", Outcome::Refused(String::new())))];
        assert_eq!(check(&refused, &list("a")), Err(Violation::Unasked("a".into())));
    }

    #[test]
    fn stale_and_impossible_reads_are_found() {
        let read = |text| [op("1", 0, 1, acknowledged("a", 1)), op("2", 2, 3, Action::Read(tokens(text)))];
        assert_eq!(check(&read("a"), &list("a")), Ok(()));
        assert_eq!(check(&read(""), &list("a")), Err(Violation::NotLinearizable));
        assert_eq!(check(&read("a x"), &list("a")), Err(Violation::Misread("2".into())));
    }

    #[test]
    fn a_backup_that_is_too_old_or_too_new_is_found() {
        let ops = [(0, "a"), (4, "b"), (8, "c")]
            .map(|(sent, token)| op("1", sent, sent + 1, acknowledged(token, sent as usize / 4 + 1)));
        let ops = as_of(&ops, &(Duration::from_millis(3)..Duration::from_millis(6)));
        assert_eq!(check(&ops, &list("")), Err(Violation::Lost("a".into())));
        assert_eq!((check(&ops, &list("a")), check(&ops, &list("a b"))), (Ok(()), Ok(())));
        assert_eq!(check(&ops, &list("a b c")), Err(Violation::Unasked("c".into())));
    }

    #[test]
    fn half_a_transaction_is_found() {
        let action = Action::Append { token: "a".into(), twinned: true, outcome: Outcome::Acknowledged(1) };
        assert_eq!(check(&[op("1", 0, 1, action)], &list("a")), Err(Violation::Torn));
    }

    #[test]
    fn a_token_taken_twice_or_by_nobody_is_found() {
        let stored = Stored { taken: tokens("a"), ..Stored::default() };
        let push = op("1", 0, 1, acknowledged("a", 1));
        let take = |outcome| op("2", 2, 3, Action::Take(outcome));
        assert_eq!(check(&[push.clone(), take(Outcome::Unknown(String::new()))], &stored), Ok(()));
        let refused = [push.clone(), take(Outcome::Refused(String::new()))];
        assert_eq!(check(&refused, &stored), Err(Violation::Unasked("a take of a".into())));
        let twice = [push, take(Outcome::Acknowledged("a".into())), take(Outcome::Acknowledged("a".into()))];
        assert_eq!(check(&twice, &stored), Err(Violation::Repeated("a".into())));
    }
}
