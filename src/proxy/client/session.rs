//! What a client has set up with its commands, as Redis would remember it for the connection.

use std::rc::Rc;

use super::transaction::Transaction;
use super::writes::Writes;
use crate::command::{Channel, Row};
use crate::hub::{Delivery, Monitor, View};
use crate::proxy::rules::{Account, Mode, QuotaPermit, Reply, TrackingOptions, reply};
use crate::topology::is_internal_key;

#[derive(Default)]
pub struct Session {
    pub mode: Mode,
    /// `None` until the client has logged in.
    pub account: Option<Rc<Account>>,
    /// Counts the connection toward its user's limits. The default user has none.
    pub quota_permit: Option<Box<QuotaPermit>>,
    pub replies: Replies,
    /// Present while its requests are checked for tracking, which starts a little before `CLIENT TRACKING ON`
    /// and ends a little after `OFF`.
    pub tracking: Option<Box<TrackingOptions>>,
    pub transaction: Option<Box<Transaction>>,
    pub watch: Option<Box<Watch>>,
    /// It has subscriptions, or has asked for some.
    pub subscribed: bool,
    pub subscription_bytes: usize,
    pub last_command: Row,
    pub monitor: Option<Box<Monitor>>,
    pub deferred_exec: Option<Box<DeferredExec>>,
    pub writes: Writes,
    pub name: Box<str>,
    pub library: Box<str>,
    pub library_version: Box<str>,
}

impl Session {
    pub fn new(db: u32, account: Option<Rc<Account>>) -> Session {
        Session { mode: Mode { db, ..Mode::default() }, account, ..Session::default() }
    }

    /// A name for `CLIENT LIST`, in which it must not be able to forge a field or a line.
    pub fn parse_name(what: &str, text: &[u8]) -> Result<Box<str>, Reply> {
        let name = str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_graphic));
        let error =
            || reply::error(format!("ERR {what} cannot contain spaces, newlines or special characters."));
        name.map(Into::into).ok_or_else(error)
    }

    /// The bytes of those parts of the session whose size the client controls.
    pub fn memory(&self) -> usize {
        let names = self.name.len() + self.library.len() + self.library_version.len();
        let watched = self.watch.as_ref().map_or(0, |watch| watch.bytes);
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.memory());
        let prefixes = self.tracking.as_ref().map_or(0, |options| options.memory());
        names + watched + queued + prefixes + self.subscription_bytes
    }

    /// Changes its user, unless the new one already has `max_clients` connections.
    pub fn log_in(&mut self, account: Rc<Account>) -> Result<(), Reply> {
        if self.account.as_ref().is_none_or(|own| own.name != account.name) {
            self.quota_permit = account.take_permit()?.map(Box::new);
        }
        self.account = Some(account);
        Ok(())
    }

    pub fn is_tracking(&self) -> bool {
        self.tracking.as_ref().is_some_and(|options| options.is_on)
    }

    pub fn may_use(&self, kind: Channel, name: &[u8]) -> bool {
        self.account.as_ref().is_some_and(|account| account.may_use(kind, name))
    }

    pub fn user(&self) -> &str {
        self.account.as_ref().map_or("default", |account| &account.name)
    }

    pub fn sees_all(&self) -> bool {
        self.account.as_ref().is_some_and(|account| account.sees_all())
    }

    /// Whether a key found on `shard` is listed. During a move only its owner's copy counts.
    pub fn lists(&self, view: &View, shard: usize, key: &[u8]) -> bool {
        view.router.shard(self.mode.db, key) == shard && self.sees(key) && !is_internal_key(key)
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

/// A transaction under `WATCH`, as monitors will see it. Only the reply to `EXEC` tells whether its commands
/// ran.
pub struct DeferredExec {
    pub queued: Vec<Delivery>,
    pub exec: Option<Delivery>,
}

/// The keys under `WATCH`. The backend has the link that watches them; without that, `EXEC` answers nil.
#[derive(Default)]
pub struct Watch {
    pub keys: Vec<(u32, Box<[u8]>)>,
    pub bytes: usize,
}
