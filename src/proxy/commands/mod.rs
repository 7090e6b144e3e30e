//! Commands that take more than being forwarded to the shard of their keys.

mod blocking;
mod broadcast;
mod client;
mod connection;
mod exec;
mod fanout;
mod multi;
mod pubsub;
mod scan;
mod scripts;
mod split;
mod wait;
