//! Who may log in, and what each may do.

use std::rc::Rc;
use std::sync::Arc;

use super::quota::{Quota, QuotaPermit};
use super::reply::{self, Reply};
use crate::command::{Action, Channel, Command, Effect, KeyList, Keys, Local};
use crate::config::Clients;
use crate::hash::GlobSet;
use crate::net::Secret;
use crate::proxy::time::Timestamp;
use crate::resp::Args;

const DEFAULT_USER: &str = "default";

#[derive(Default)]
pub struct Account {
    pub name: String,
    /// Among [`Accounts::all`].
    pub position: usize,
    /// `None` lets anyone in.
    pub(super) password: Option<Secret>,
    read_only: bool,
    pub(super) keys: Option<GlobSet>,
    pub(super) channels: Option<GlobSet>,
    deny: Vec<String>,
    /// Its `max_requests_per_second`.
    pub rate: Option<u32>,
    /// Only named users have one.
    quota: Option<Arc<Quota>>,
    /// Whether a request of its can be refused or held back.
    pub restricted: bool,
}

pub struct Accounts(Vec<Rc<Account>>);

impl Accounts {
    /// `quotas` has one entry for each named user.
    pub fn new(clients: &Clients, quotas: Vec<Arc<Quota>>) -> Accounts {
        let default = || Account {
            name: DEFAULT_USER.to_owned(),
            password: clients.password.clone(),
            deny: clients.deny.clone(),
            ..Account::default()
        };
        let named = clients.users.iter().zip(quotas).map(|(user, quota)| Account {
            name: user.name.clone(),
            password: Some(user.password.clone()),
            read_only: user.read_only,
            keys: user.keys.clone(),
            channels: user.channels.clone(),
            deny: [&clients.deny[..], &user.deny].concat(),
            rate: user.max_requests_per_second,
            quota: Some(quota),
            ..Account::default()
        });
        // Naming users shuts out anonymous clients, unless they are asked for.
        let has_default = clients.password.is_some() || clients.users.is_empty() || clients.allow_anonymous;
        let accounts = named.chain(has_default.then(default)).enumerate().map(|(position, account)| {
            let restricted = account.is_confined() || !account.deny.is_empty() || account.rate.is_some();
            Rc::new(Account { position, restricted, ..account })
        });
        Accounts(accounts.collect())
    }

    pub fn all(&self) -> impl Iterator<Item = &Account> {
        self.0.iter().map(|account| &**account)
    }

    pub fn named(&self, name: &[u8]) -> Option<Rc<Account>> {
        self.0.iter().find(|account| account.name.as_bytes() == name).cloned()
    }

    /// What a client is before it logs in.
    pub fn anonymous(&self) -> Option<Rc<Account>> {
        self.named(DEFAULT_USER.as_bytes()).filter(|account| account.password.is_none())
    }

    pub fn log_in(&self, user: Option<&[u8]>, guess: &[u8]) -> Result<Rc<Account>, Reply> {
        if user.is_none() && self.anonymous().is_some() {
            return Err(reply::error(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        self.named(user.unwrap_or(DEFAULT_USER.as_bytes()))
            .filter(|account| account.password.as_ref().is_none_or(|password| password.matches(guess)))
            .ok_or_else(|| reply::error("WRONGPASS invalid username-password pair or user is disabled."))
    }
}

impl Account {
    /// Stands for a user that the config no longer has, whose script is yet to be finished. It may use no key.
    pub fn removed(name: &[u8]) -> Account {
        let (name, none) = (String::from_utf8_lossy(name).into_owned(), || Some(GlobSet::default()));
        Account { name, keys: none(), channels: none(), restricted: true, ..Account::default() }
    }

    /// Whether a client may send `command` before it has logged in. Nobody is denied these.
    pub fn runs_without_login(command: &Command) -> bool {
        matches!(command.action, Action::Local(Local::Auth | Local::Hello | Local::Quit | Local::Reset))
    }

    /// Whether it is limited to reads, or to some keys or channels. Such a user may not run admin commands
    /// either.
    pub fn is_confined(&self) -> bool {
        self.read_only || self.keys.is_some() || self.channels.is_some()
    }

    /// Counts a connection toward `max_clients`.
    pub fn take_permit(&self) -> Result<Option<QuotaPermit>, Reply> {
        self.quota.as_ref().map(Quota::take_permit).transpose()
    }

    /// Counts a script's call toward the rate. It cannot wait, so the user's next requests wait the longer.
    pub fn charge(&self, now: Timestamp) {
        self.quota.iter().for_each(|quota| _ = quota.charge(now));
    }

    /// As in Redis, a pattern must be one of the user's own, letter for letter.
    pub fn may_use(&self, kind: Channel, name: &[u8]) -> bool {
        self.channels.as_ref().is_none_or(|channels| match kind {
            Channel::Pattern => {
                channels.iter().any(|own| own.as_str() == "*" || own.as_str().as_bytes() == name)
            }
            Channel::Plain | Channel::Sharded => channels.matches(name),
        })
    }

    pub fn sees_all(&self) -> bool {
        self.keys.is_none()
    }

    pub fn sees(&self, key: &[u8]) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.matches(key))
    }

    /// Whether the user may run the command at all, before its keys are looked at.
    pub fn may_run(&self, command: &Command) -> bool {
        // A search can find any key, and a flush reaches them all.
        let reaches_any_key = matches!(command.keys, Keys::Unnamed)
            || (command.effect == Effect::Write && matches!(command.keys, Keys::None));
        let denied = self.deny.iter().any(|name| name == command.parent() || *name == command.name)
            || (command.admin && self.is_confined())
            || (self.read_only && command.effect != Effect::Read)
            || (self.keys.is_some() && reaches_any_key);
        !denied || Self::runs_without_login(command)
    }

    /// Whether a script could call what this user may not.
    pub fn limits_calls(&self) -> bool {
        self.keys.is_some() || self.channels.is_some() || !self.deny.is_empty()
    }

    /// Under "refuse" a node runs every script, which can name any key or channel in its text.
    pub fn permit_unchecked_script(&self, command: &Command) -> Result<(), Reply> {
        if self.keys.is_some() || self.channels.is_some() { Err(self.denial(command)) } else { Ok(()) }
    }

    fn denial(&self, command: &Command) -> Reply {
        let (user, name) = (&self.name, &command.name);
        reply::error(format!("NOPERM User {user} has no permissions to run the '{name}' command"))
    }

    /// Every check of one command, whether a client sends it or a script calls it.
    pub fn permit(&self, command: &Command, args: Args) -> Result<(), Reply> {
        if !self.may_run(command) {
            return Err(self.denial(command));
        }
        if self.keys.is_some() {
            let mut keys = KeyList::new();
            command.keys.find(args, 0, &mut keys);
            if keys.iter().any(|key| key.pattern || !self.sees(key.name)) {
                return Err(reply::error("NOPERM No permissions to access a key"));
            }
        }
        let is_allowed = match command.action {
            Action::Publish(kind) => self.may_use(kind, args.get(1)),
            Action::Subscribe(kind) => args.from(1).all(|name| self.may_use(kind, name)),
            _ => true,
        };
        if is_allowed { Ok(()) } else { Err(reply::error("NOPERM No permissions to access a channel")) }
    }
}
