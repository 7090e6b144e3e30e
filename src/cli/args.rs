//! The verbs and their arguments. The comments here are the text of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::backup::{Backup, Restore};
use super::changes::{Move, Placement, Rebalance, ReplicaVerb, ShardVerb, Switchover};
use super::client::Target;
use super::follow::Waiting;
use super::import_cluster::ImportCluster;
use super::monitor::Monitor;
use super::pin::PinVerb;

/// A Redis proxy that shards, fails over and reshards stock Redis and Valkey nodes
#[derive(Parser)]
#[command(
    name = "keyway",
    version,
    after_help = "Examples:
  keyway demo                          try it on nodes of its own
  keyway run --config proxy.toml       serve
  keyway status                        see how a running proxy stands
  keyway shard add d 10.0.0.4:6379     grow by one shard, under traffic

`keyway help VERB` has examples of each verb.
Results go to stdout, logs and progress to stderr. Exit status: 0 success, 2 wrong usage, 1 anything else."
)]
pub struct Cli {
    #[command(subcommand)]
    pub verb: Verb,
    #[command(flatten)]
    pub target: Target,
}

#[derive(Subcommand)]
pub enum Verb {
    #[command(flatten)]
    Local(Local),
    #[command(flatten)]
    Remote(Remote),
}

/// The verbs that need no running proxy.
#[derive(Subcommand)]
pub enum Local {
    /// Serve clients
    #[command(after_help = "Examples:
  keyway run --config /etc/keyway/proxy.toml
  keyway run --takeover        replace the running process without a failed request

SIGHUP reloads the config. SIGTERM drains and exits. SIGUSR2 starts a successor with --takeover.")]
    Run {
        #[command(flatten)]
        file: ConfigFile,
        /// Take the sockets and the state from the running keyway, which then drains
        #[arg(long)]
        takeover: bool,
        /// With --takeover and a config that now names etcd: the running keyway's state file, which moves
        /// there [default: keyway.state.json beside the config]
        #[arg(long, value_name = "FILE", env = crate::app::STATE_FILE_VARIABLE, hide_env = true)]
        state_file: Option<PathBuf>,
        /// At the first start, go on although the masters hold keys that belong elsewhere
        #[arg(long)]
        accept_misplaced: bool,
        /// Start although the nodes are marked by another or a newer topology
        #[arg(long)]
        reclaim_nodes: bool,
        /// With no stored state, start from this `keyway topology export` and not from the config
        #[arg(long, value_name = "FILE")]
        restore: Option<PathBuf>,
    },

    /// Start three shards and a spare in a temporary folder, and serve them
    #[command(after_help = "Examples:
  keyway demo
  keyway demo --port 7380 --admin-port 7381 --node-port 7000

Needs redis-server or valkey-server on PATH. Everything listens on loopback only.")]
    Demo {
        /// The port for clients [default: 6380, or any if that is taken]
        #[arg(long, short)]
        port: Option<u16>,
        /// The port of the dashboard and the API [default: 9380, or any if that is taken]
        #[arg(long, value_name = "PORT")]
        admin_port: Option<u16>,
        /// The first of eight ports in a row for the nodes [default: any]
        #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..=65528))]
        node_port: Option<u16>,
    },

    /// Validate a config file
    #[command(after_help = "Examples:
  keyway check --config proxy.toml            touches no network
  keyway check --config proxy.toml --nodes")]
    Check {
        #[command(flatten)]
        file: ConfigFile,
        /// Also check that the nodes answer, and have what failover needs
        #[arg(long)]
        nodes: bool,
    },

    /// Print the proxy.toml that places keys as a twemproxy file does
    #[command(after_help = "Examples:
  keyway import-twemproxy nutcracker.yml --pool sessions > proxy.toml")]
    ImportTwemproxy {
        /// twemproxy's YAML file
        file: PathBuf,
        /// The pool to import, if the file has several
        #[arg(long, value_name = "NAME")]
        pool: Option<String>,
    },

    /// Print the proxy.toml that serves a running Redis Cluster's masters
    #[command(after_help = "Examples:
  keyway import-cluster 10.0.0.1:6379 > proxy.toml
  keyway import-cluster cache.internal:6379 --user app --password-file secret --tls > proxy.toml

It changes nothing in the cluster. docs/from-cluster.md has the steps.")]
    ImportCluster(ImportCluster),

    /// Work on the stored state of a stopped proxy
    #[command(
        subcommand,
        after_help = "Examples:
  keyway state move-to-etcd keyway.state.json --config proxy.toml"
    )]
    State(StateVerb),

    /// Print a shell's completion script
    #[command(after_help = "Examples:
  source <(keyway completions bash)
  keyway completions zsh > ~/.zfunc/_keyway
  keyway completions fish > ~/.config/fish/completions/keyway.fish")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct ConfigFile {
    /// The config file
    #[arg(long, short, value_name = "FILE", default_value = "proxy.toml")]
    pub config: PathBuf,
}

#[derive(Subcommand)]
pub enum StateVerb {
    /// Move a state file's topology into the etcd that the config names
    #[command(after_help = "Examples:
  keyway state move-to-etcd keyway.state.json --config proxy.toml

Stop the proxy and set `etcd` under [state] first. To move without a stop, set that and run
`keyway run --takeover` instead.")]
    MoveToEtcd {
        /// The state file
        state_file: PathBuf,
        #[command(flatten)]
        file: ConfigFile,
    },
}

/// The clients of the admin API.
#[derive(Subcommand)]
pub enum Remote {
    /// Show the shards, their nodes, the fleet and what is under way
    #[command(after_help = "Examples:
  keyway status
  KEYWAY_TOKEN=s3cret keyway status --admin http://10.0.0.1:9380 --json")]
    Status,

    /// Exit with 0 if the proxy serves clients; needs no token
    #[command(after_help = "Examples:
  keyway health --admin 127.0.0.1:9380")]
    Health,

    /// Show the slot and the shard of a key
    #[command(after_help = "Examples:
  keyway locate user:1000
  keyway locate 'bull:{mail}:wait' --db 1")]
    Locate {
        /// Any bytes; put -- before one that starts with a dash
        key: OsString,
        /// The database [default: the one that clients start in]
        #[arg(long, short = 'n')]
        db: Option<u32>,
    },

    /// Show the latest failovers, moves, changes and refusals
    #[command(after_help = "Examples:
  keyway events -n 100")]
    Events {
        /// How many to show
        #[arg(long, short = 'n', default_value_t = 30)]
        limit: usize,
    },

    /// Show the scripts that run in keyway: why, at what cost, and the pins that would spare it
    #[command(after_help = "Examples:
  keyway scripts")]
    Scripts,

    /// Show the busiest keys
    #[command(after_help = "Examples:
  keyway hotkeys -n 5")]
    Hotkeys {
        /// How many to show
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },

    /// Print the requests of every proxy as they come, with their clients
    #[command(after_help = "Examples:
  keyway monitor --key 'user:1000*'             who uses these keys?
  keyway monitor --user reports --command DEL
  keyway monitor --json | jq -r .client")]
    Monitor(Monitor),

    /// Watch the traffic, and rank the pins that would keep its requests on one shard
    #[command(after_help = "Examples:
  keyway advise --seconds 300 > pins.toml
  keyway placement --pins pins.toml
  keyway advise --apply              both in one step")]
    Advise {
        /// How long to watch
        #[arg(long, default_value_t = 60)]
        seconds: u64,
        /// Then put the advised pins in force, moving the keys that they place elsewhere
        #[arg(long, conflicts_with = "no_wait")]
        apply: bool,
        #[command(flatten)]
        waiting: Waiting,
    },

    /// Find keys on a shard that does not own them
    #[command(after_help = "Examples:
  keyway audit
  keyway audit --json | jq .result.misplaced")]
    Audit(Waiting),

    /// Add or remove a shard
    #[command(
        subcommand,
        after_help = "Examples:
  keyway shard add d 10.0.0.4:6379 --replica 10.0.1.4:6379
  keyway shard remove d"
    )]
    Shard(ShardVerb),

    /// Add or remove a replica
    #[command(
        subcommand,
        after_help = "Examples:
  keyway replica add a 10.0.1.1:6379
  keyway replica remove a 10.0.1.1:6379"
    )]
    Replica(ReplicaVerb),

    /// Make a replica the master of its shard; nothing is lost if the master lives
    #[command(after_help = "Examples:
  keyway switchover a
  keyway switchover a --to 10.0.1.1:6379
  keyway switchover a --to 10.0.1.1:6379 --force     the master is gone and the replica is stale")]
    Switchover(Switchover),

    /// Dismiss the notice that a shard has lost data
    #[command(after_help = "Examples:
  keyway dismiss a")]
    Dismiss {
        /// The shard's name
        shard: String,
    },

    /// Move slots to a shard
    #[command(after_help = "Examples:
  keyway move 0-99 --to b
  keyway move 0-99,5000,7000-7999 --to b --max-keys-per-second 5000")]
    Move(Move),

    /// Even out the shards, by weight, memory or load
    #[command(after_help = "Examples:
  keyway rebalance --dry-run
  keyway rebalance --weight a=2 --weight b=1
  keyway rebalance --by memory
  keyway rebalance --by load --dry-run     while the applications are at work")]
    Rebalance(Rebalance),

    /// Add, remove or move one pin, and leave the others
    #[command(
        subcommand,
        after_help = "Examples:
  keyway pin add bull --keys 'bull:*'
  keyway pin move bull --to b
  keyway pin remove bull"
    )]
    Pin(PinVerb),

    /// Show or change the algorithm, the hash tag, the pins and cross_shard
    #[command(after_help = "Examples:
  keyway placement > pins.toml           show them
  keyway placement --pins pins.toml      replace all the pins with those in the file
  keyway placement --dry-run             compare the algorithms on your keys
  keyway placement slots --dry-run       see what a conversion would move
  keyway placement --cross-shard atomic  serve requests across shards")]
    Placement(Placement),

    /// Write every shard's keys, as of one moment, to RDB files on this machine
    #[command(after_help = "Examples:
  keyway backup /var/backups/keyway/$(date +%F)
  keyway backup nightly --dry-run        see which nodes it would use")]
    Backup(Backup),

    /// Load a backup, or the dump of any Redis, into the running deployment
    #[command(after_help = "Examples:
  keyway restore /var/backups/keyway/monday
  keyway restore dump.rdb --dry-run
  keyway restore dump.rdb --replace --max-keys-per-second 5000")]
    Restore(Restore),

    /// List the running and the latest operations
    #[command(after_help = "Examples:
  keyway operations")]
    Operations,

    /// Follow an operation to its end, and print its result
    #[command(after_help = "Examples:
  keyway wait 12")]
    Wait {
        /// The operation [default: the one that is running]
        id: Option<String>,
    },

    /// Stop an operation; slots that have moved stay moved
    #[command(after_help = "Examples:
  keyway cancel
  keyway cancel 12")]
    Cancel {
        /// The operation [default: the one that is running]
        id: Option<String>,
        #[command(flatten)]
        waiting: Waiting,
    },

    /// Stop all automatic changes, failovers included
    #[command(after_help = "Examples:
  keyway freeze")]
    Freeze,

    /// Resume automatic changes
    #[command(after_help = "Examples:
  keyway unfreeze")]
    Unfreeze,

    /// Export or import the topology
    #[command(
        subcommand,
        after_help = "Examples:
  keyway topology export > topology.json
  keyway topology import topology.json"
    )]
    Topology(TopologyVerb),
}

#[derive(Subcommand)]
pub enum TopologyVerb {
    /// Print the topology as JSON
    #[command(after_help = "Examples:
  keyway topology export > topology.json")]
    Export,

    /// Restore an export; moves no data
    #[command(after_help = "Examples:
  keyway topology import topology.json")]
    Import {
        /// The export, or - for stdin
        #[arg(default_value = "-")]
        file: PathBuf,
    },
}
