//! The settings of `proxy.toml`, checked and with every default filled in.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::hash::GlobSet;
use crate::net::{Credentials, Listen, Secret, TlsClient, TlsServer};
use crate::topology::{Address, CrossShard, Pin, Placement, SlotSet};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub listen: Vec<Listen>,
    pub announce: Option<Address>,
    pub workers: usize,
    pub drain: Duration,
    pub log: Log,
    pub admin: Admin,
    pub state: State,
    pub clients: Clients,
    pub backend: Backend,
    pub failover: Failover,
    pub scripts: Scripts,
    pub placement: Placement,
    /// When absent, the first start decides by what the nodes hold.
    pub cross_shard: Option<CrossShard>,
    pub pins: Vec<Pin>,
    pub shards: Vec<ShardSeed>,
    /// What is allowed but probably not meant, for `run` and `check` to show.
    pub warnings: Vec<String>,
}

/// `[log]`
#[derive(Clone, Debug, PartialEq)]
pub struct Log {
    pub level: tracing::Level,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// `[admin]`
#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub listen: SocketAddr,
    /// Where the other proxies of a fleet reach this one, if not at `listen`.
    pub announce: Option<Address>,
    pub token: Option<Secret>,
    pub tls: Option<TlsServer>,
}

/// `[state]`
#[derive(Clone, Debug, PartialEq)]
pub enum State {
    File(PathBuf),
    Etcd(Etcd),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Etcd {
    pub endpoints: Vec<Address>,
    pub prefix: String,
    pub credentials: Option<Credentials>,
    /// Present for `https://` endpoints.
    pub tls: Option<TlsClient>,
}

/// `[clients]`
#[derive(Clone, Debug, PartialEq)]
pub struct Clients {
    /// The password of the user `default`, who may do everything.
    pub password: Option<Secret>,
    pub users: Vec<User>,
    /// Commands denied to everyone, in lower case: `flushall`, `client|kill`.
    pub deny: Vec<String>,
    pub allow_anonymous: bool,
    pub allow_config_set: bool,
    pub split_transactions: GlobSet,
    pub max_clients: usize,
    /// For client-side caching, of all workers together.
    pub max_tracked_keys: usize,
    pub idle_timeout: Option<Duration>,
    pub max_request: usize,
    /// The most that one command may copy between shards, by the memory that its keys take.
    pub max_copy: usize,
    pub max_output: usize,
    /// For the buffers of all clients together.
    pub max_memory: usize,
    pub login_timeout: Option<Duration>,
    pub on_outage: OnOutage,
    /// Requests that take longer enter `SLOWLOG`.
    pub slower_than: Duration,
    pub tls: Option<TlsServer>,
}

/// What a client gets for a request that a shard could not serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnOutage {
    Error,
    Disconnect,
}

impl Clients {
    /// Whether clients must log in, or the operator has said that they need not.
    pub fn may_be_exposed(&self) -> bool {
        self.password.is_some() || !self.users.is_empty() || self.allow_anonymous
    }
}

/// `[[clients.user]]`
#[derive(Clone, Debug, PartialEq)]
pub struct User {
    pub name: String,
    pub password: Secret,
    pub read_only: bool,
    /// Every key when absent.
    pub keys: Option<GlobSet>,
    /// Every channel when absent.
    pub channels: Option<GlobSet>,
    pub max_requests_per_second: Option<u32>,
    pub max_clients: Option<u32>,
    pub deny: Vec<String>,
}

/// `[backend]`
#[derive(Clone, Debug, PartialEq)]
pub struct Backend {
    pub credentials: Option<Credentials>,
    /// The database that clients start in: twemproxy's `redis_db`.
    pub db: u32,
    pub timeout: Duration,
    pub read_from: ReadFrom,
    pub tls: Option<TlsClient>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadFrom {
    Master,
    Replica,
}

/// `[scripts]`
#[derive(Clone, Debug, PartialEq)]
pub struct Scripts {
    pub time_limit: Duration,
    /// Whether even those that a node could run are run in keyway.
    pub always_in_keyway: bool,
}

/// `[failover]`
#[derive(Clone, Debug, PartialEq)]
pub struct Failover {
    pub enabled: bool,
    pub sentinels: Vec<Address>,
    pub sentinel_credentials: Option<Credentials>,
    pub down_after: Duration,
    pub hold: Duration,
    pub durability: Durability,
    pub min_replicas: usize,
    pub require_full_coverage: bool,
    pub rewrite_config: RewriteConfig,
}

/// When a node is told to save its role with `CONFIG REWRITE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RewriteConfig {
    /// Only where the node will still start.
    Auto,
    Always,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    Async,
    Replicated,
}

/// `[[shard]]`
#[derive(Clone, Debug, PartialEq)]
pub struct ShardSeed {
    pub name: String,
    pub master: Address,
    pub replicas: Vec<Address>,
    pub weight: u32,
    /// The shard's name unless the file gives one.
    pub ring_name: String,
    /// Given for every shard or for none. Together they are each slot once.
    pub slots: Option<SlotSet>,
}
