//! Keeps the proxies in step: membership in etcd, waiting for all to act on a record, and fencing
//! those that do not. A lone proxy settles and fences too, against the process that it replaced.

pub mod fence_refresher;
mod membership;
pub mod resignation;
mod settle;
mod stale_links;

pub use membership::Membership;
pub use settle::{CrossShardPause, Settler};
