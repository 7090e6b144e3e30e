//! Puts the replies of several nodes together as one Redis would have answered.

use super::reply::{self, Reply};
use crate::command::Split;
use crate::resp::{Protocol, bulk, elements, is_error, number, write};

/// The settings that hold a password.
const SECRETS: [&str; 5] =
    ["masterauth", "primaryauth", "requirepass", "tls-client-key-file-pass", "tls-key-file-pass"];

/// The one error that stands for all parts, if any failed.
pub fn failure<'a>(replies: impl Iterator<Item = &'a [u8]> + Clone, writes: bool) -> Option<Reply> {
    let mut errors = replies.clone().filter(|reply| is_error(reply));
    let first = errors.clone().next()?;
    let error = errors.find(|error| reply::is_outcome_unknown(error)).unwrap_or(first);
    let misleads =
        writes && reply::promises_no_effect(error) && replies.clone().any(|reply| !is_error(reply));
    Some(if misleads { reply::partly_applied(error) } else { error.to_vec().into() })
}

pub fn sum<'a>(replies: impl Iterator<Item = &'a [u8]>) -> i64 {
    replies.filter_map(number).fold(0, i64::saturating_add)
}

/// A command of a transaction that was sent as one command per key.
pub fn per_key(split: Split, replies: &[&[u8]]) -> Reply {
    let all = replies.iter().copied();
    failure(all.clone(), matches!(split, Split::Pairs | Split::Sum)).unwrap_or_else(|| match split {
        Split::Pairs => reply::OK,
        Split::Sum => reply::integer(sum(all)),
        Split::Values | Split::ValuesAtPath => array(all.filter_map(elements).flatten().collect()),
    })
}

pub fn array(elements: Vec<&[u8]>) -> Reply {
    reply::build(|out| {
        write::array(out, elements.len());
        elements.iter().for_each(|element| out.extend_from_slice(element));
    })
}

/// A script exists if every shard has it.
pub fn scripts_exist<'a>(replies: impl Iterator<Item = &'a [u8]>, mut exists: Vec<bool>) -> Reply {
    for (index, own) in replies.filter_map(elements).flat_map(Iterator::enumerate) {
        if let Some(exists) = exists.get_mut(index) {
            *exists &= number(own) == Some(1);
        }
    }
    array(exists.iter().map(|&exists| if exists { &b":1\r\n"[..] } else { b":0\r\n" }).collect())
}

/// The best news: a script was killed, or one cannot be, or none runs.
pub fn killed<'a>(replies: impl Iterator<Item = &'a [u8]>) -> Option<Reply> {
    Some(replies.min_by_key(|reply| (is_error(reply), reply.starts_with(b"-NOTBUSY")))?.to_vec().into())
}

pub fn without_secrets(config: &[u8], protocol: Protocol) -> Reply {
    let items: Vec<_> = elements(config).into_iter().flatten().collect();
    let is_secret = |name: &[u8]| SECRETS.iter().any(|secret| name.eq_ignore_ascii_case(secret.as_bytes()));
    let shown: Vec<_> = items.chunks_exact(2).filter(|pair| !bulk(pair[0]).is_some_and(is_secret)).collect();
    reply::build(|out| {
        write::map(out, protocol, shown.len());
        out.extend(shown.concat().concat());
    })
}
