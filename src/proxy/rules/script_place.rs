//! Whether a script runs on a node or in keyway, under "atomic". docs/scripts.md has this as a table.

use std::rc::Rc;

use super::verdict::Verdict;
use super::{Account, cross_slot, pin_hint};
use crate::command::Key;
use crate::config::Config;
use crate::hub::View;

/// Why a script runs in keyway.
#[derive(Clone)]
pub enum Reason {
    Setting,
    UserLimits,
    Unproven(String),
    KeysApart,
    /// A node could run it by itself.
    Transaction,
}

impl Reason {
    /// Its label in the metrics.
    pub fn label(&self) -> &'static str {
        match self {
            Reason::Setting => "setting",
            Reason::UserLimits => "user_limits",
            Reason::Unproven(_) => "unproven",
            Reason::KeysApart => "keys_apart",
            Reason::Transaction => "transaction",
        }
    }

    pub fn sentence(&self) -> &str {
        match self {
            Reason::Setting => "scripts.run_in_keyway is \"always\"",
            Reason::UserLimits => "it is not proven to keep within its user's limits",
            Reason::Unproven(why) => why,
            Reason::KeysApart => "its declared keys lie on several shards",
            Reason::Transaction => "it was in a transaction across shards, or had to queue among such",
        }
    }

    /// The command that would send the script to a node. `keys` are all that it has declared or touched.
    pub fn pin(&self, view: &View, db: u32, declares_keys: bool, keys: &[Key]) -> Option<String> {
        match self {
            Reason::Setting | Reason::UserLimits => None,
            _ if declares_keys => Some(cross_slot::pin_command(view, keys)),
            _ => Some(pin_hint::for_database(view, db).to_string()),
        }
    }
}

/// Whether any script of this user could have to run in keyway.
pub fn may_run_in_keyway(view: &View, config: &Config, account: Option<&Account>) -> bool {
    view.shards.len() > 1 || config.scripts.always_in_keyway || account.is_some_and(Account::limits_calls)
}

/// `None` for a script that a node runs. `verdict` is asked only if the answer depends on the script's text.
pub fn reason<E>(
    view: &View,
    config: &Config,
    account: Option<&Account>,
    keys: &[Key],
    verdict: impl FnOnce() -> Result<Rc<Verdict>, E>,
) -> Result<Option<Reason>, E> {
    let limited = account.filter(|account| account.limits_calls());
    let is_trusted =
        view.shards.len() == 1 || view.router.share_tag_or_pin(keys.iter().map(|key| (key.db, key.name)));
    if is_trusted && limited.is_none() && !config.scripts.always_in_keyway {
        return Ok(None);
    }
    let verdict = verdict()?;
    let shard = |key: &Key| view.router.shard(key.db, key.name);
    Ok(if config.scripts.always_in_keyway {
        Some(Reason::Setting)
    } else if limited.is_some_and(|account| !verdict.suits(account)) {
        Some(Reason::UserLimits)
    } else if is_trusted {
        None
    } else if let Some(why) = &verdict.why_unproven {
        Some(Reason::Unproven(why.clone()))
    } else {
        keys.iter().skip(1).any(|key| shard(key) != shard(&keys[0])).then_some(Reason::KeysApart)
    })
}
