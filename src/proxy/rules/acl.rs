//! The queries of `ACL`, answered from the users in keyway's config. They show no password, nor its hash.

use super::access::{Account, Accounts};
use super::reply::{self, Reply};
use crate::command::{Command, Table};
use crate::hash::Glob;
use crate::resp::{Args, Protocol, write};

/// `ACL USERS`, `LIST` and `GETUSER`
pub fn describe(accounts: &Accounts, args: Args, protocol: Protocol) -> Reply {
    let mut all: Vec<_> = accounts.all().collect();
    all.sort_by_key(|account| &account.name);
    if args.is(1, "users") {
        return list(all.iter().map(|account| account.name.clone()));
    } else if args.is(1, "list") {
        let line = |account: &&Account| {
            let (flags, keys) = (flags(account).join(" "), patterns('~', account.keys.as_deref()));
            let rules = [flags, keys, channels(account), commands(account)];
            let rules: Vec<_> = rules.into_iter().filter(|rule| !rule.is_empty()).collect();
            format!("user {} {}", account.name, rules.join(" "))
        };
        return list(all.iter().map(line));
    }
    let Some(account) = accounts.named(args.get(2)) else { return reply::null(protocol) };
    reply::build(|out| {
        write::map(out, protocol, 6);
        write::bulk(out, "flags");
        write::command(out, flags(&account));
        write::bulk(out, "passwords");
        write::array(out, 0);
        let keys = patterns('~', account.keys.as_deref());
        for word in
            ["commands", &commands(&account), "keys", &keys, "channels", &channels(&account), "selectors"]
        {
            write::bulk(out, word);
        }
        write::array(out, 0);
    })
}

/// `ACL DRYRUN`. `args` are those behind the user's name.
pub fn dry_run(accounts: &Accounts, user: &[u8], command: Option<&Command>, args: Args) -> Reply {
    let not_found = |what: &str, name| {
        reply::error([b"ERR ", what.as_bytes(), b" '", reply::quote(name, 128), b"' not found"].concat())
    };
    match (accounts.named(user), command) {
        (None, _) => not_found("User", user),
        (_, None) => not_found("Command", args.get(0)),
        (_, Some(command)) if !command.accepts(args.len()) => reply::wrong_arity(command),
        (Some(account), Some(command)) => match account.permit(command, args) {
            Ok(()) => reply::OK,
            Err(error) => reply::bulk(error.strip_prefix(b"-NOPERM ").unwrap_or(&error).trim_ascii_end()),
        },
    }
}

fn list(items: impl Iterator<Item = String>) -> Reply {
    reply::build(|out| write::command(out, &items.collect::<Vec<_>>()))
}

fn flags(account: &Account) -> &'static [&'static str] {
    if account.password.is_some() { &["on"] } else { &["on", "nopass"] }
}

fn patterns(mark: char, globs: Option<&[Glob]>) -> String {
    let Some(globs) = globs else { return format!("{mark}*") };
    globs.iter().map(|glob| format!("{mark}{}", glob.as_str())).collect::<Vec<_>>().join(" ")
}

fn channels(account: &Account) -> String {
    patterns('&', account.channels.as_deref())
}

/// Names each command that is denied, since keyway's rules do not follow Redis's categories.
fn commands(account: &Account) -> String {
    let denied = Table::get().commands().iter().filter(|command| !account.may_run(command));
    denied.fold("+@all".to_owned(), |rules, command| format!("{rules} -{}", command.name))
}
