//! Replies that keyway makes itself. Where Redis has the same error the wording is Redis's.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::Duration;

use crate::command::Command;
use crate::hub::NodeFacts;
use crate::lua::Valkey;
use crate::resp::{Args, Protocol, write};

pub type Reply = Cow<'static, [u8]>;

pub const OK: Reply = Cow::Borrowed(write::OK);
pub const PONG: Reply = Cow::Borrowed(b"+PONG\r\n");
pub const QUEUED: Reply = Cow::Borrowed(b"+QUEUED\r\n");
pub const SYNTAX: Reply = Cow::Borrowed(b"-ERR syntax error\r\n");
pub const NOT_AN_INTEGER: Reply = Cow::Borrowed(b"-ERR value is not an integer or out of range\r\n");
pub const INVALID_BULK: Reply = Cow::Borrowed(b"-ERR Protocol error: invalid bulk length\r\n");

pub const LOCKED: Reply =
    Cow::Borrowed(b"-CLUSTERDOWN a key is locked by a request across shards that has not finished; the request was not applied\r\n");
pub const NO_GRANT: Reply = Cow::Borrowed(
    b"-CLUSTERDOWN another proxy of the fleet has not granted a lock; the request was not applied\r\n",
);
/// Redis's default for `busy-reply-threshold`.
pub const BUSY_AFTER: Duration = Duration::from_secs(5);

const ABORTED_BECAUSE: &[u8] = b"-EXECABORT Transaction discarded because of: ";
pub const MAY_HAVE_STALLED: &str = "the request may be what stalled it, and was not sent again";
const UNKNOWN_OUTCOME: &str = "ERR outcome unknown";

pub fn build(write: impl FnOnce(&mut Vec<u8>)) -> Reply {
    let mut out = Vec::new();
    write(&mut out);
    out.into()
}

pub fn error(message: impl AsRef<[u8]>) -> Reply {
    build(|out| write::error(out, message))
}

pub fn integer(value: impl itoa::Integer) -> Reply {
    build(|out| write::integer(out, value))
}

pub fn bulk(value: impl AsRef<[u8]>) -> Reply {
    build(|out| write::bulk(out, value))
}

pub fn text(protocol: Protocol, text: &str) -> Reply {
    build(|out| write::text(out, protocol, text))
}

pub fn null(protocol: Protocol) -> Reply {
    build(|out| write::null(out, protocol))
}

pub fn null_array(protocol: Protocol) -> Reply {
    build(|out| write::null_array(out, protocol))
}

/// The start of a client's word, as Redis would print it.
pub fn quote(word: &[u8], most: usize) -> &[u8] {
    let word = &word[..word.len().min(most)];
    word.split(|&byte| byte == 0).next().unwrap_or(word)
}

pub fn unknown_command(args: Args, facts: &NodeFacts) -> Reply {
    if args.len() == 1 && facts.version_number() >= 0x08_08_00 {
        return error([b"ERR unknown command '", quote(args.get(0), 128), b"'"].concat());
    }
    let mut shown = Vec::new();
    for arg in args.from(1) {
        let Some(room @ 1..) = 128_usize.checked_sub(shown.len()) else { break };
        shown.extend([b"'", quote(arg, room), b"' "].concat());
    }
    error(
        [b"ERR unknown command '", quote(args.get(0), 128), b"', with args beginning with: ", &shown]
            .concat(),
    )
}

pub fn unknown_subcommand(args: Args) -> Reply {
    let command = args.get(0).to_ascii_uppercase();
    error([b"ERR unknown subcommand '", quote(args.get(1), 128), b"'. Try ", &command, b" HELP."].concat())
}

pub fn no_script(facts: &NodeFacts) -> Reply {
    error(Valkey(facts.valkey_version_number()).word("NOSCRIPT No matching script. Please use EVAL."))
}

pub fn busy(facts: &NodeFacts, is_function: bool) -> Reply {
    let kind = if is_function { "FUNCTION" } else { "SCRIPT" };
    let words =
        format!("BUSY Redis is busy running a script. You can only call {kind} KILL or SHUTDOWN NOSAVE.");
    error(Valkey(facts.valkey_version_number()).word(&words))
}

pub fn wrong_arity(command: &Command) -> Reply {
    error(format!("ERR wrong number of arguments for '{}' command", command.name))
}

pub fn not_served(command: &Command, reason: &str) -> Reply {
    error(format!("ERR keyway does not serve {}: {reason}", command.shown_name()))
}

/// For a request that never reached its node, or that the node turned away.
pub fn not_applied(shard: &str, cause: impl Display) -> Reply {
    error(format!("CLUSTERDOWN shard \"{shard}\" is unavailable: {cause}; the request was not applied"))
}

pub fn no_reply(shard: &str, cause: impl Display) -> Reply {
    error(format!("ERR no reply from shard \"{shard}\": {cause}"))
}

pub fn outcome_unknown(shard: &str, cause: impl Display) -> Reply {
    error(format!(
        "{UNKNOWN_OUTCOME} on shard \"{shard}\": {cause}; the write may or may not have been applied"
    ))
}

/// For a write in several parts, of which some were applied and one got `failure`.
pub fn partly_applied(failure: &[u8]) -> Reply {
    if is_outcome_unknown(failure) {
        return failure.to_vec().into();
    }
    let cause = wording(cause_of_abort(failure));
    let cause = cause.trim_end_matches("; the request was not applied");
    error(format!("{UNKNOWN_OUTCOME}: the write was applied on some shards only: {cause}"))
}

/// For a request across shards that has begun, and has waited too long because of `obstacle`.
pub fn finished_later(obstacle: &[u8]) -> Reply {
    error(format!(
        "{UNKNOWN_OUTCOME}: the request has begun, and is finished as soon as this is over: {}",
        cause_of(obstacle)
    ))
}

/// For a request across shards that has applied nothing, whatever became of keyway's own last message.
pub fn as_not_applied(obstacle: Reply) -> Reply {
    match is_outcome_unknown(&obstacle) {
        true => error(format!("CLUSTERDOWN {}; the request was not applied", cause_of(&obstacle))),
        false => obstacle,
    }
}

/// An error's words, without what they say of the request's fate.
fn cause_of(error: &[u8]) -> String {
    let words = wording(error);
    let words = words
        .trim_end_matches("; the request was not applied")
        .trim_end_matches("; the write may or may not have been applied");
    words
        .trim_start_matches("CLUSTERDOWN ")
        .trim_start_matches(UNKNOWN_OUTCOME)
        .trim_start_matches(" on ")
        .to_owned()
}

/// Whether the error says that the request may be what stalled its node.
pub fn may_have_stalled(error: &[u8]) -> bool {
    wording(error).ends_with(MAY_HAVE_STALLED)
}

/// For a transaction that a node ran, and not as it was meant to.
pub fn ran_without_multi(shard: &str, refusal: &[u8]) -> Reply {
    error(format!(
        "{UNKNOWN_OUTCOME} on shard \"{shard}\": its node refused MULTI and ran the commands one by one, \
         so any of them may have been applied: {}",
        wording(refusal)
    ))
}

/// For a transaction whose `SELECT` was queued and then failed.
pub fn ran_in_another_database(failure: &[u8]) -> Reply {
    error(format!(
        "{UNKNOWN_OUTCOME}: SELECT failed within the transaction, so the commands behind it ran in another \
         database: {}",
        wording(failure)
    ))
}

/// For a transaction of which nothing ran. `cause` is an error reply, with or without its `-`.
pub fn aborted(cause: &[u8]) -> Reply {
    [ABORTED_BECAUSE, cause.strip_prefix(b"-").unwrap_or(cause)].concat().into()
}

/// The error that an `EXECABORT` quotes; any other error as it is.
pub fn cause_of_abort(error: &[u8]) -> &[u8] {
    error.strip_prefix(ABORTED_BECAUSE).unwrap_or(error)
}

/// An error reply's text, without its `-` and its line end.
pub fn wording(error: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(error.strip_prefix(b"-").unwrap_or(error).trim_ascii_end())
}

pub fn is_outcome_unknown(reply: &[u8]) -> bool {
    reply.strip_prefix(b"-").is_some_and(|text| text.starts_with(UNKNOWN_OUTCOME.as_bytes()))
}

/// Whether an error promises that nothing was applied, and so invites the client to try again.
pub fn promises_no_effect(reply: &[u8]) -> bool {
    is_busy(reply)
        || reply == &*INVALID_BULK
        || ["-CLUSTERDOWN", "-NOREPLICAS", "-EXECABORT"]
            .iter()
            .any(|start| reply.starts_with(start.as_bytes()))
}

/// Whether it is one of the errors that `on_outage = "disconnect"` replaces.
pub fn tells_of_outage(reply: &[u8]) -> bool {
    is_outcome_unknown(reply)
        || reply.starts_with(b"-CLUSTERDOWN ")
        || reply.starts_with(b"-ERR no reply from ")
}

/// Whether a node's error says that it did not run the request because it runs a script.
pub fn is_busy(reply: &[u8]) -> bool {
    let error = reply.strip_prefix(ABORTED_BECAUSE).or_else(|| reply.strip_prefix(b"-"));
    error.is_some_and(|error| error.starts_with(b"BUSY "))
}

pub fn is_null_array(reply: &[u8]) -> bool {
    matches!(reply, b"*-1\r\n" | b"_\r\n")
}

/// Whether a node's error says that it did not run the request because of its own role or state.
pub fn turns_away(reply: &[u8]) -> bool {
    let error = reply.strip_prefix(ABORTED_BECAUSE).or_else(|| reply.strip_prefix(b"-")).unwrap_or_default();
    let error = error.strip_prefix(b"-").unwrap_or(error);
    ["READONLY ", "LOADING ", "MASTERDOWN ", "UNBLOCKED force unblock"]
        .iter()
        .any(|start| error.starts_with(start.as_bytes()))
}
