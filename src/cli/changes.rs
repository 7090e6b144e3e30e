//! The verbs that change shards, replicas and placement: each one's arguments, and its request.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand, value_parser};
use hyper::Method;
use serde_json::{Value, json};

use super::client::{Client, encode};
use super::follow::Waiting;
use super::{input, output, pin_file, results};
use crate::control::api::TopologyDocument;
use crate::hash::{HashTag, Slot};
use crate::topology::SlotSet;

/// What every verb that moves data takes.
#[derive(Args)]
pub struct Moving {
    /// Print the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Copy at most this many keys a second
    #[arg(long, value_name = "N", aliases = ["rate", "rate-limit"], value_parser = value_parser!(u64).range(1..))]
    max_keys_per_second: Option<u64>,
    #[command(flatten)]
    waiting: Waiting,
}

impl Moving {
    pub async fn run(&self, client: &Client, method: Method, path: &str, mut body: Value) -> Result<()> {
        body["dry_run"] = json!(self.dry_run.then_some(true));
        body["max_keys_per_second"] = json!(self.max_keys_per_second);
        let answer = client.change(method, path, body).await?;
        if !self.dry_run {
            return self.waiting.finish(client, answer).await;
        }
        client.show(answer, results::plan)?;
        output::note("This was a dry run; nothing has changed.");
        Ok(())
    }
}

// Addresses stay text here. The server checks them, and unlike clap it does not quote a password back.

#[derive(Subcommand)]
pub enum ShardVerb {
    /// Join an empty master, and move its share of the keys to it
    #[command(after_help = "Examples:
  keyway shard add d 10.0.0.4:6379 --replica 10.0.1.4:6379 --dry-run
  keyway shard add d 10.0.0.4:6379 --weight 2 --max-keys-per-second 5000")]
    Add {
        /// A name for the shard, which never changes
        name: String,
        /// The master, as host:port
        #[arg(required_unless_present = "master_option")]
        master: Option<String>,
        /// The same as MASTER
        #[arg(long = "master", value_name = "MASTER", conflicts_with = "master")]
        master_option: Option<String>,
        /// A replica, as host:port; may be repeated
        #[arg(long = "replica", value_name = "ADDRESS", alias = "replicas", value_delimiter = ',')]
        replicas: Vec<String>,
        /// Its share of the keys, relative to the other shards' weights [default: 1]
        #[arg(long)]
        weight: Option<u32>,
        /// What ketama and modulo call the shard [default: its name]
        #[arg(long, value_name = "NAME")]
        ring_name: Option<String>,
        /// Add a second shard although recorded requests would then cross slots
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        moving: Moving,
    },

    /// Move a shard's keys to the others, and drop it
    #[command(
        alias = "rm",
        after_help = "Examples:
  keyway shard remove d --dry-run
  keyway shard remove d"
    )]
    Remove {
        /// The shard's name
        name: String,
        #[command(flatten)]
        moving: Moving,
    },
}

impl ShardVerb {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            ShardVerb::Add { name, master, master_option, replicas, weight, ring_name, force, moving } => {
                let master = master.or(master_option);
                let body = json!({
                    "name": name, "master": master, "replicas": replicas,
                    "weight": weight, "ring_name": ring_name, "force": force,
                });
                moving.run(client, Method::POST, "/shards", body).await
            }
            ShardVerb::Remove { name, moving } => {
                moving.run(client, Method::DELETE, &format!("/shards/{}", encode(name)), json!({})).await
            }
        }
    }
}

#[derive(Subcommand)]
pub enum ReplicaVerb {
    /// Make a node a replica of a shard, and wait until it has synced
    #[command(after_help = "Examples:
  keyway replica add a 10.0.1.1:6379
  keyway replica add a 10.0.2.1:6379 --upstream 10.0.1.1:6379")]
    Add {
        /// The shard's name
        shard: String,
        /// The node, as host:port
        address: String,
        /// The replica for it to follow, in place of the master
        #[arg(long, value_name = "ADDRESS")]
        upstream: Option<String>,
        /// Accept a node that holds keys, which are then deleted
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        waiting: Waiting,
    },

    /// Take a replica out of its shard
    #[command(
        alias = "rm",
        after_help = "Examples:
  keyway replica remove a 10.0.1.1:6379"
    )]
    Remove {
        /// The shard's name
        shard: String,
        /// The replica, as host:port
        address: String,
        #[command(flatten)]
        waiting: Waiting,
    },
}

impl ReplicaVerb {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            ReplicaVerb::Add { shard, address, upstream, force, waiting } => {
                let path = format!("/shards/{}/replicas", encode(shard));
                let body = json!({"address": address, "upstream": upstream, "force": force});
                waiting.finish(client, client.change(Method::POST, &path, body).await?).await
            }
            ReplicaVerb::Remove { shard, address, waiting } => {
                let path = format!("/shards/{}/replicas/{}", encode(shard), encode(address));
                waiting.finish(client, client.change(Method::DELETE, &path, json!({})).await?).await
            }
        }
    }
}

#[derive(Args)]
pub struct Switchover {
    /// The shard's name
    shard: String,
    /// The replica to promote [default: the best one]
    #[arg(long, value_name = "ADDRESS")]
    to: Option<String>,
    /// Accept a stale replica; the writes that it lacks are lost
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    waiting: Waiting,
}

impl Switchover {
    pub async fn run(self, client: &Client) -> Result<()> {
        let path = format!("/shards/{}/switchover", encode(self.shard));
        let answer = client.change(Method::POST, &path, json!({"to": self.to, "force": self.force})).await?;
        self.waiting.finish(client, answer).await
    }
}

#[derive(Args)]
pub struct Move {
    /// Slots and inclusive ranges, such as 0-99,5000
    #[arg(required_unless_present = "slots_option", value_delimiter = ',', value_parser = SlotSet::parse_range)]
    slots: Vec<(Slot, Slot)>,
    /// The same as SLOTS
    #[arg(long = "slots", value_name = "SLOTS", conflicts_with = "slots", value_delimiter = ',', value_parser = SlotSet::parse_range)]
    slots_option: Vec<(Slot, Slot)>,
    /// The shard that gets them
    #[arg(long, value_name = "SHARD")]
    to: String,
    #[command(flatten)]
    moving: Moving,
}

impl Move {
    pub async fn run(self, client: &Client) -> Result<()> {
        let slots = [self.slots, self.slots_option].concat();
        self.moving.run(client, Method::POST, "/moves", json!({"slots": slots, "to": self.to})).await
    }
}

#[derive(Args)]
pub struct Rebalance {
    /// What to even out [default: weight]
    #[arg(long, value_parser = ["weight", "memory", "load"])]
    by: Option<String>,
    /// By load: how long to watch the masters first [default: 3]
    #[arg(long)]
    seconds: Option<f64>,
    /// A shard's new weight; may be repeated
    #[arg(long = "weight", alias = "weights", value_name = "SHARD=N", value_delimiter = ',', value_parser = weight)]
    weights: Vec<(String, u32)>,
    #[command(flatten)]
    moving: Moving,
}

impl Rebalance {
    pub async fn run(self, client: &Client) -> Result<()> {
        let weights = (!self.weights.is_empty()).then(|| BTreeMap::from_iter(self.weights));
        let body = json!({"by": self.by, "seconds": self.seconds, "weights": weights});
        self.moving.run(client, Method::POST, "/rebalance", body).await
    }
}

pub(super) fn weight(text: &str) -> Result<(String, u32), &'static str> {
    let parsed =
        text.rsplit_once('=').and_then(|(shard, weight)| Some((shard.to_owned(), weight.parse().ok()?)));
    parsed.ok_or("expected a shard and a whole number, such as a=2")
}

const ALGORITHMS: [&str; 3] = ["slots", "ketama", "modulo"];

#[derive(Args)]
pub struct Placement {
    /// The algorithm to convert to
    #[arg(value_parser = ALGORITHMS)]
    algorithm: Option<String>,
    /// The same as ALGORITHM
    #[arg(long = "algorithm", value_name = "ALGORITHM", value_parser = ALGORITHMS, conflicts_with = "algorithm")]
    algorithm_option: Option<String>,
    /// For ketama and modulo: one of twemproxy's hashes, such as fnv1a_64
    #[arg(long)]
    hash: Option<String>,
    /// The two characters around the hashed part of a key, or '' for none
    #[arg(long, value_name = "TAG", value_parser = |text: &str| HashTag::try_from(text.to_owned()))]
    hash_tag: Option<HashTag>,
    /// Replace all the pins with those in a TOML or JSON file, or - for stdin
    #[arg(long, value_name = "FILE")]
    pins: Option<PathBuf>,
    /// Remove all pins
    #[arg(long, conflicts_with = "pins")]
    no_pins: bool,
    /// Go on although requests that work now would then cross slots
    #[arg(long)]
    force: bool,
    /// Serve requests whose keys lie on several shards, or refuse them with CROSSSLOT
    #[arg(long, value_name = "MODE", value_parser = ["atomic", "refuse"])]
    #[arg(conflicts_with_all = ["algorithm", "algorithm_option", "hash", "hash_tag", "pins", "no_pins", "force"])]
    cross_shard: Option<String>,
    #[command(flatten)]
    moving: Moving,
}

impl Placement {
    pub async fn run(self, client: &Client) -> Result<()> {
        if let Some(mode) = &self.cross_shard {
            let body = json!({"cross_shard": mode});
            return self.moving.run(client, Method::POST, "/placement/cross-shard", body).await;
        }
        let pins = match &self.pins {
            Some(file) => Some(pin_file::read(&input::read(file)?, file)?),
            None => self.no_pins.then(Vec::new),
        };
        let mut algorithm = self.algorithm.or(self.algorithm_option);
        if algorithm.is_none() && self.hash.is_none() && self.hash_tag.is_none() && pins.is_none() {
            let topology: TopologyDocument = client.get("/topology").await?;
            if !self.moving.dry_run {
                return show_placement(client, topology);
            }
            // The plan for changing nothing still compares the algorithms.
            algorithm = Some(output::word(&topology.placement.algorithm));
        }
        let body = json!({"algorithm": algorithm, "hash": self.hash, "hash_tag": self.hash_tag, "pins": pins, "force": self.force.then_some(true)});
        self.moving.run(client, Method::POST, "/placement", body).await
    }
}

fn show_placement(client: &Client, topology: TopologyDocument) -> Result<()> {
    let TopologyDocument { placement, pins, .. } = topology;
    let mode = topology.cross_shard.unwrap_or_default();
    if client.prints_json {
        return output::print_json(&json!({"placement": placement, "cross_shard": mode, "pins": pins}));
    }
    let placement = toml::to_string(&placement)?;
    output::print(format!("[placement]\n{placement}cross_shard = \"{mode}\"\n{}", pin_file::write(&pins)))
}
