//! Who may log in, and what each may do.

use std::rc::Rc;

use super::reply::{self, Reply};
use crate::command::{Action, Command, Effect, KeyList, Keys, Local};
use crate::config::Clients;
use crate::hash::GlobSet;
use crate::net::Secret;
use crate::resp::Args;

const DEFAULT_USER: &str = "default";

pub struct Account {
    pub name: String,
    /// `None` lets anyone in.
    password: Option<Secret>,
    read_only: bool,
    keys: Option<GlobSet>,
    deny: Vec<String>,
    /// Whether [`Account::permit`] can refuse anything.
    pub restricted: bool,
}

pub struct Accounts(Vec<Rc<Account>>);

impl Accounts {
    pub fn new(clients: &Clients) -> Accounts {
        let account = |name: &str, password, read_only, keys: Option<GlobSet>, deny: &[String]| {
            let deny = [&clients.deny, deny].concat();
            let restricted = read_only || keys.is_some() || !deny.is_empty();
            Rc::new(Account { name: name.to_owned(), password, read_only, keys, deny, restricted })
        };
        let mut accounts: Vec<_> = (clients.users.iter())
            .map(|user| {
                account(
                    &user.name,
                    Some(user.password.clone()),
                    user.read_only,
                    user.keys.clone(),
                    &user.deny,
                )
            })
            .collect();
        // Naming users shuts out anonymous clients, unless they are asked for.
        if clients.password.is_some() || accounts.is_empty() || clients.allow_anonymous {
            accounts.push(account(DEFAULT_USER, clients.password.clone(), false, None, &[]));
        }
        Accounts(accounts)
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
    /// Whether a client may send `command` before it has logged in. Nobody is denied these.
    pub fn needless_for(command: &Command) -> bool {
        matches!(command.action, Action::Local(Local::Auth | Local::Hello | Local::Quit | Local::Reset))
    }

    pub fn sees_all(&self) -> bool {
        self.keys.is_none()
    }

    pub fn sees(&self, key: &[u8]) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.matches(key))
    }

    pub fn permit(&self, command: &Command, args: Args) -> Result<(), Reply> {
        // A script can name any key in its text, a search can find any, and a flush reaches them all.
        let reaches_any_key = matches!(command.action, Action::Script(_))
            || matches!(command.keys, Keys::Unnamed)
            || (command.effect == Effect::Write && matches!(command.keys, Keys::None));
        let denied = self.deny.iter().any(|name| name == command.parent() || *name == command.name)
            || (self.read_only && (command.admin || command.effect != Effect::Read))
            || (self.keys.is_some() && (command.admin || reaches_any_key));
        if denied && !Self::needless_for(command) {
            let (user, name) = (&self.name, &command.name);
            return Err(reply::error(format!(
                "NOPERM User {user} has no permissions to run the '{name}' command"
            )));
        }
        if self.keys.is_some() {
            let mut keys = KeyList::new();
            command.keys.find(args, 0, &mut keys);
            if keys.iter().any(|key| key.pattern || !self.sees(key.name)) {
                return Err(reply::error("NOPERM No permissions to access a key"));
            }
        }
        Ok(())
    }
}
