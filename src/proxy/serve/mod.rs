//! A request's way, in the order of these modules: `turn` wakes, `clients` reads, `dispatch` looks
//! up the command, `gates` finds a shard and a link, `links` writes and matches the reply, and
//! `replies` puts it in its place. The others deal with change and failure.

mod clients;
mod dialling;
mod dispatch;
mod durability;
mod errands;
mod gates;
mod gathering;
mod leases;
mod links;
mod recovery;
mod replies;
mod timers;
mod turn;
mod views;
