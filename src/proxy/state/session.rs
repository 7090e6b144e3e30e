//! What a client has set up with its commands, as Redis would remember it for the connection.

use std::rc::Rc;

use super::arena::LinkKey;
use super::job::Transaction;
use crate::command::Family;
use crate::hub::View;
use crate::proxy::rules::{Account, Reply, reply};
use crate::resp::Protocol;

/// What a link must be set to for a client to use it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Context {
    pub db: u32,
    pub protocol: Protocol,
}

#[derive(Default)]
pub struct Session {
    pub context: Context,
    /// `None` until the client has logged in.
    pub account: Option<Rc<Account>>,
    pub replies: Replies,
    pub transaction: Option<Box<Transaction>>,
    pub watch: Option<Box<Watch>>,
    pub subscribed: bool,
    pub last_command: Family,
    /// One bit for each shard, by position modulo 64, written to since the last `WAIT` that succeeded.
    pub written_shards: u64,
    /// One of those shards has lost its master since, and perhaps the writes with it.
    pub writes_in_doubt: bool,
    pub name: Box<str>,
    pub library: Box<str>,
    pub library_version: Box<str>,
}

impl Session {
    pub fn new(db: u32, account: Option<Rc<Account>>) -> Session {
        Session { context: Context { db, ..Context::default() }, account, ..Session::default() }
    }

    /// A name for `CLIENT LIST`, in which it must not be able to forge a field or a line.
    pub fn label(what: &str, text: &[u8]) -> Result<Box<str>, Reply> {
        let label = str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_graphic));
        let error =
            || reply::error(format!("ERR {what} cannot contain spaces, newlines or special characters."));
        label.map(Into::into).ok_or_else(error)
    }

    pub fn sees_all(&self) -> bool {
        self.account.as_ref().is_some_and(|account| account.sees_all())
    }

    /// Whether a key found on `shard` is listed. During a move only its owner's copy counts.
    pub fn lists(&self, view: &View, shard: usize, key: &[u8]) -> bool {
        view.router.shard(self.context.db, key) == shard && self.sees(key)
    }

    /// Whether the client may know of `key`.
    pub fn sees(&self, key: &[u8]) -> bool {
        self.account.as_ref().is_some_and(|account| account.sees(key))
    }
}

/// `CLIENT REPLY`
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
}

#[derive(Default)]
pub struct Watch {
    /// The link that watches. `None` once it is lost or its keys have moved: `EXEC` then answers nil.
    pub link: Option<LinkKey>,
    pub keys: Vec<(u32, Box<[u8]>)>,
    pub bytes: usize,
}
