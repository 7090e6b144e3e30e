//! The data path: one event loop per worker thread, each with its own clients and links to nodes.
//!
//! A module imports only from the rows below its own:
//!
//! | modules | hold |
//! | --- | --- |
//! | `runtime`, `sim` | threads, the poller, sockets and TLS: the only system calls; and their stand-in for tests |
//! | `worker` | the core of one thread, which passes requests and replies between the parts |
//! | `commands` | what each command does, as functions over a narrow context |
//! | `pubsub`, `tracking`, `cross_shard` | subscriptions; client-side caching; requests across shards |
//! | `client`, `routing`, `backend` | the three parts. Each owns its state and knows nothing of the others |
//! | `shared`, `rules`, `refusals` | what the workers have in common, and pure functions |
//! | `buffer`, `network`, `handle`, `time` | the types that all of them use |

mod backend;
mod buffer;
mod client;
mod commands;
mod cross_shard;
mod handle;
mod network;
mod pubsub;
mod refusals;
mod routing;
mod rules;
mod runtime;
mod shared;
#[cfg(any(test, fuzzing))]
mod sim;
mod time;
mod tracking;
mod worker;

pub use runtime::Proxy;
#[cfg(any(test, fuzzing))]
pub use sim::fuzz::converse;
