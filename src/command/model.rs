//! What is known about a command.

use std::ops::Range;

use super::keys::Keys;

#[derive(Clone, Debug)]
pub struct Command {
    /// In lower case: `get`, `client|kill`.
    pub name: String,
    /// Shared by a command and its subcommands.
    pub family: Family,
    /// Identifies this very command or subcommand, for `CLIENT LIST`.
    pub row: Row,
    /// As Redis counts it, the name included; `-n` means `n` or more.
    pub arity: i64,
    pub effect: Effect,
    /// Whether it shows or changes what belongs to other clients.
    pub admin: bool,
    pub keys: Keys,
    pub action: Action,
    /// Positions in the table.
    pub(super) subcommands: Range<usize>,
}

impl Command {
    #[inline]
    pub fn accepts(&self, arguments: usize) -> bool {
        arguments as i64 == self.arity || (self.arity < 0 && arguments as i64 >= -self.arity)
    }

    /// Its name without the subcommand.
    pub fn parent(&self) -> &str {
        self.name.split('|').next().unwrap_or_default()
    }

    /// As a user writes it, for messages: `CLIENT KILL`.
    pub fn shown_name(&self) -> String {
        self.name.replace('|', " ").to_uppercase()
    }

    pub fn has_subcommands(&self) -> bool {
        !self.subcommands.is_empty()
    }
}

/// A command's label in the metrics: a position in [`super::Table::families`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Family(pub u16);

impl Family {
    /// Commands that nobody knows.
    pub const UNKNOWN: Family = Family(0);
    /// Commands that only the nodes know.
    pub const OTHER: Family = Family(1);
}

/// A number for [`super::Table::name`]: a family's, or one beyond those for a subcommand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Row(pub(super) u16);

impl From<Family> for Row {
    fn from(family: Family) -> Row {
        Row(family.0)
    }
}

/// What running a command leaves behind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Nothing that a second run would double, so it may be sent again.
    #[default]
    Read,
    /// Something that must not run twice and that no replica needs to confirm, such as a message.
    Publish,
    Write,
}

/// How a command is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Sent to the shard of its keys.
    Forward,
    Split(Split),
    Block(Timeout),
    Script(Source),
    /// Sent to whichever master answers.
    AnyShard(Merge),
    AllShards(Merge),
    Scan,
    Page(Pager),
    Wait,
    Publish(Channel),
    Subscribe(Channel),
    Unsubscribe(Channel),
    Multi,
    Exec,
    Discard,
    Watch,
    /// `CLIENT LIST`, `KILL` and `UNBLOCK`, which ask every worker.
    Clients,
    Local(Local),
    /// Nothing but a name for its subcommands.
    Container,
    Refused(&'static str),
}

/// How the parts of a command that is split by shard are put together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Split {
    /// One value for each key.
    Values,
    /// As `Values`, with a path behind the keys that every part needs.
    ValuesAtPath,
    /// `OK` for keys that each have a value behind them.
    Pairs,
    Sum,
}

impl Split {
    /// Arguments per key.
    pub fn step(self) -> usize {
        if self == Split::Pairs { 2 } else { 1 }
    }

    /// Arguments behind the last key's.
    pub fn trailing(self) -> usize {
        usize::from(self == Split::ValuesAtPath)
    }
}

/// What a command pages through, on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pager {
    /// The members of one key, by a cursor that is a position in one process's hash table.
    Members,
    /// A search, which may leave the rest of its results on the node, under a cursor.
    Query,
    /// The results that a search left.
    Results,
    /// The bytes of one key, by an offset. A replica that lags would mix two versions of them.
    Dump,
}

/// How the replies of several nodes become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// They say the same.
    Same,
    Sum,
    Least,
    Keys,
    RandomKey,
    Info,
    ConfigGet,
    ConfigSet,
    ResetStats,
    ScriptLoad,
    ScriptExists,
    ScriptFlush,
    /// One success is enough.
    Kill,
}

/// Where a blocking command has its timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    FirstSeconds,
    LastSeconds,
    /// Milliseconds after `BLOCK`; without that word the command does not block.
    BlockOption,
    /// The same, behind the key and the timestamp of `TS.READ`.
    SeriesOption,
    Unknown,
}

/// What a script's first argument is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Body,
    Sha,
    Function,
}

/// The three separate name spaces of pub/sub.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Plain,
    Pattern,
    Sharded,
}

/// Commands that keyway answers without a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    Acl,
    Auth,
    Caching,
    Client,
    ClientReply,
    Cluster,
    Echo,
    Hello,
    Monitor,
    Ok,
    Ping,
    PubSub,
    Quit,
    Reset,
    Role,
    Select,
    Sentinel,
    SlowLog,
    Time,
    /// `CLIENT TRACKING`, `TRACKINGINFO` and `GETREDIR`
    Tracking,
    Unwatch,
    WhoAmI,
}
