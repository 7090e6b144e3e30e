//! The *verdict* on a script: whether it provably touches only its declared keys. It follows from the calls
//! that the interpreter found in its text, and from where the command table has each command's keys.

use super::Account;
use crate::command::{Action, Begin, Command, Find, Keys, Learned, Local, Spec, Table};
use crate::lua::{Argument, CallSite, Proof, Unproven};
use crate::resp::{RequestScanner, integer, write};

/// The commands without keys that do the same on any node.
const ANYWHERE: [&str; 6] = ["echo", "info", "ping", "publish", "spublish", "time"];

#[derive(Default)]
pub struct Verdict {
    /// Why it may touch more than its declared keys.
    pub why_unproven: Option<String>,
    /// All that it can call, if that is known.
    pub commands: Option<Vec<Command>>,
}

impl Verdict {
    pub fn unproven(why: impl Into<String>) -> Verdict {
        Verdict { why_unproven: Some(why.into()), commands: None }
    }

    pub fn of(proof: Proof, learned: &Learned) -> Verdict {
        let sites = match proof {
            Ok(sites) => sites,
            Err(Unproven(why)) => return Verdict::unproven(why),
        };
        let (mut why_unproven, mut commands) = (None, Vec::<Command>::new());
        for site in sites.iter().filter(|site| *site.argument(0) != Argument::Absent) {
            let command = match command_of(site, learned) {
                Ok(command) => command,
                Err(why) => return Verdict::unproven(format!("line {}: {why}", site.line)),
            };
            why_unproven = why_unproven
                .or_else(|| Some(format!("line {}: {}", site.line, why_unproven_at(site, &command)?)));
            if commands.iter().all(|other| other.name != command.name) {
                commands.push(command);
            }
        }
        Verdict { why_unproven, commands: Some(commands) }
    }

    /// Whether each call is sure to be within the user's limits, given that the declared keys are.
    pub fn suits(&self, account: &Account) -> bool {
        let is_allowed = |command: &Command| {
            let needs_check = match command.action {
                Action::Publish(_) | Action::Local(Local::PubSub) => account.channels.is_some(),
                Action::Refused(_) => account.is_confined(),
                _ => false,
            };
            account.may_run(command) && !needs_check
        };
        (account.sees_all() || self.why_unproven.is_none())
            && self.commands.as_ref().is_some_and(|commands| commands.iter().all(is_allowed))
    }
}

fn command_of(site: &CallSite, learned: &Learned) -> Result<Command, &'static str> {
    let literal = |at| if let Argument::Literal(text) = site.argument(at) { Some(text) } else { None };
    let words = [literal(0).ok_or("a command's name is computed")?].into_iter().chain(literal(1));
    let mut frame = Vec::new();
    write::command(&mut frame, &Vec::from_iter(words));
    match learned.look_up(Table::get(), RequestScanner::default().split(&frame)) {
        None => Err("it calls a command that the nodes do not know"),
        Some(command) if command.has_subcommands() => Err("a subcommand's name is computed or unknown"),
        Some(command) => Ok(Command::clone(&command)),
    }
}

fn why_unproven_at(site: &CallSite, command: &Command) -> Option<String> {
    let name = command.shown_name();
    let is_declared = match &command.keys {
        Keys::None if ANYWHERE.contains(&command.name.as_str()) => true,
        Keys::None | Keys::Unnamed | Keys::Move => {
            return Some(format!("{name} is about more than its keys"));
        }
        &Keys::At(position) => is_declared(site.argument(position)),
        Keys::Specs(specs) => specs.iter().all(|spec| are_declared(site, spec)),
        Keys::Sort | Keys::Copy => false,
    };
    (!is_declared).then(|| format!("a key of {name} may not be one of the declared keys"))
}

fn is_declared(argument: &Argument) -> bool {
    matches!(argument, Argument::Key | Argument::Absent)
}

/// Where the end of the keys is not sure, all that follows their start must be one.
fn are_declared(site: &CallSite, spec: &Spec) -> bool {
    let Begin::Index(start) = spec.begin else { return false };
    let (first, step, most) = match spec.find {
        Find::Range { last: last @ 0.., step, .. } => (start, step, last as usize / step.max(1) + 1),
        Find::Range { step, .. } => (start, step, usize::MAX),
        Find::Counted { count, first, step } => match site.argument(start + count) {
            Argument::Literal(text) if let Some(count @ 0..) = integer(text.as_bytes()) => {
                (start + first, step, count as usize)
            }
            _ => (start + first, step, usize::MAX),
        },
    };
    // One position beyond the listed arguments stands for all the rest.
    let end = site.arguments.len().max(first) + step.max(1);
    (first..end).step_by(step.max(1)).take(most).all(|at| is_declared(site.argument(at)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `K` is a declared key, `?` any value, and the last word stands for all further ones.
    fn why_unproven(call: &str) -> Option<String> {
        let argument = |word| match word {
            "K" => Argument::Key,
            "?" => Argument::Unknown,
            "." => Argument::Absent,
            _ => Argument::Literal(word.to_owned()),
        };
        let mut arguments: Vec<_> = call.split(' ').map(argument).collect();
        let rest = arguments.pop().unwrap();
        Verdict::of(Ok(vec![CallSite { line: 1, arguments, rest }]), &Learned::default()).why_unproven
    }

    #[test]
    fn a_call_is_proven_only_if_every_place_of_a_key_holds_a_declared_one() {
        let proven = "SET K ? .|set K ?|del K|mset K ? K ? .|zunionstore K 1 K ?|zunion ? K|object encoding K .|time .";
        proven.split('|').for_each(|call| assert_eq!(why_unproven(call), None, "{call}"));
        let unproven = "set a K .|get ?|del K ?|mset K K ?|mset K ? ? K .|zunionstore K 2 K ? .|zunion ? K ? .|\
            object ? K .|? K .|nosuch K .|keys K .|select 1 .|move K 1 .|sort K .|xread streams K 0 .|blpop K ? 0 .";
        unproven.split('|').for_each(|call| assert!(why_unproven(call).is_some(), "{call}"));
    }
}
