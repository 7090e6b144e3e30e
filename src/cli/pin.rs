//! `keyway pin`: changes one pin and leaves the others.

use anyhow::Result;
use clap::Subcommand;
use hyper::Method;
use serde_json::json;

use super::changes::Moving;
use super::client::{Client, encode};
use super::table::Table;
use crate::control::api::PlacedPin;
use crate::hash::Glob;

#[derive(Subcommand)]
pub enum PinVerb {
    /// Keep keys on one shard, and move them there
    #[command(after_help = "Examples:
  keyway pin add bull --keys 'bull:*' --dry-run
  keyway pin add celery --db 0 --except 'cache:*' --except 'celery-task-meta-*'
  keyway pin add bull --extend --keys 'flows:*'")]
    Add {
        /// A name for the pin
        name: String,
        /// A pattern for its keys; may be repeated [default: every key]
        #[arg(long, value_name = "GLOB", allow_hyphen_values = true)]
        keys: Vec<String>,
        /// A pattern for keys that it leaves out; may be repeated
        #[arg(long, value_name = "GLOB", allow_hyphen_values = true)]
        except: Vec<String>,
        /// The database [default: every one]
        #[arg(long, value_name = "N")]
        db: Option<u32>,
        /// The shard that gets it [default: one with the fewest pins]
        #[arg(long, value_name = "SHARD")]
        to: Option<String>,
        /// Try it ahead of this pin [default: ahead of pins that would take all of one of its patterns]
        #[arg(long, value_name = "PIN", allow_hyphen_values = true)]
        before: Option<String>,
        /// If the pin exists, give it these keys too
        #[arg(long, conflicts_with = "replace")]
        extend: bool,
        /// If the pin exists, give it these keys in place of its own
        #[arg(long)]
        replace: bool,
        /// Go on although requests that work now would then cross slots
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        moving: Moving,
    },

    /// Drop a pin, and spread its keys
    #[command(
        alias = "rm",
        after_help = "Examples:
  keyway pin remove bull --dry-run
  keyway pin remove bull"
    )]
    Remove {
        /// The pin's name
        name: String,
        /// Go on although requests that work now would then cross slots
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        moving: Moving,
    },

    /// Move a pin's keys to another shard
    #[command(after_help = "Examples:
  keyway pin move bull --to b")]
    Move {
        /// The pin's name
        name: String,
        /// The shard that gets it
        #[arg(long, value_name = "SHARD")]
        to: String,
        #[command(flatten)]
        moving: Moving,
    },

    /// Show the pins in the order in which they are tried, each with its shard
    #[command(
        alias = "ls",
        after_help = "Examples:
  keyway pin list"
    )]
    List,
}

impl PinVerb {
    pub async fn run(self, client: &Client) -> Result<()> {
        let path = |name| format!("/pins/{}", encode(name));
        match self {
            PinVerb::Add { name, keys, except, db, to, before, extend, replace, force, moving } => {
                let body = json!({
                    "name": name, "keys": (!keys.is_empty()).then_some(keys), "except": except, "db": db,
                    "to": to, "before": before, "extend": extend, "replace": replace, "force": force,
                });
                moving.run(client, Method::POST, "/pins", body).await
            }
            PinVerb::Remove { name, force, moving } => {
                moving.run(client, Method::DELETE, &path(name), json!({"force": force})).await
            }
            PinVerb::Move { name, to, moving } => {
                moving.run(client, Method::POST, &(path(name) + "/move"), json!({"to": to})).await
            }
            PinVerb::List => client.show(client.get("/pins").await?, list),
        }
    }
}

fn list(pins: Vec<PlacedPin>) -> String {
    if pins.is_empty() {
        return "no pins".to_owned();
    }
    let patterns = |globs: &[Glob]| globs.iter().map(Glob::as_str).collect::<Vec<_>>().join(" ");
    let row = |PlacedPin { name, db, keys, except, shard, .. }| {
        let db = db.map_or("all".to_owned(), |db| db.to_string());
        [name, shard, db, keys.map_or("*".to_owned(), |keys| patterns(&keys)), patterns(&except)]
    };
    Table::new(["PIN", "SHARD", ">DB", "KEYS", "EXCEPT"], pins.into_iter().map(row)).to_string()
}
