//! Everything that decides: health, failover and migration, and the state that they change.
//!
//! A module imports only from the rows below its own. Each part keeps its state to itself, and a
//! function is given the parts that it uses.
//!
//! | layer | modules | holds |
//! | --- | --- | --- |
//! | 8 | [`api`] | [`Control`], with one method for each route and signal |
//! | 7 | [`process`] | builds the parts, starts their tasks, and runs the leader's while this proxy leads |
//! | 6 | [`migrate`], [`backup`] | plans and runs moves of keys, and audits; backups of the keys, and restores |
//! | 5 | [`failover`], [`advise`], [`start`], [`peers`], [`cluster`] | changes of masters and replicas; advice on pins; opening and importing a topology; the locks between proxies, and the journals; following a Redis Cluster |
//! | 4 | [`fleet`], [`copy`], [`requests`] | membership, settling and fencing; the copier; what only nodes know of requests |
//! | 3 | [`nodes`] | links that obey the fence, and what is asked of nodes or sent to them |
//! | 2 | [`health`] | probes, the latest observations, and the publisher of the workers' view |
//! | 1 | [`state`], [`bulk`] | the record and its commits, the roster, operations' progress; the thread for bulk work |
//! | 0 | [`error`] | [`ControlError`] |
//!
//! These words have one meaning throughout:
//!
//! | word | meaning |
//! | --- | --- |
//! | record | the whole stored state, which a *commit* replaces |
//! | epoch | counts the changes of the topology and of the holds |
//! | hold | requests wait in the proxies for a moment, instead of going to a shard |
//! | settle | wait until every worker of every proxy acts on the latest record |
//! | fence | an epoch marked on a node; a proxy that knows only an older one stays off that node |
//! | flip | hand slots to their new owner, once their keys are copied |
//! | stray | a key on a shard that does not own it |
//! | witness | a replica whose copy counts toward acknowledging a write under "replicated" |

pub mod advise;
pub mod api;
pub mod backup;
mod bulk;
mod cluster;
mod copy;
mod error;
mod failover;
mod fleet;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod health;
pub mod migrate;
mod nodes;
mod peers;
mod process;
mod requests;
mod start;
mod state;

pub use api::Control;
pub use error::ControlError;
pub use peers::LOCKS_PROTOCOL;
pub use start::{EtcdCopy, Start, move_to_etcd};
pub use state::Leader;
