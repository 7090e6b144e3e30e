//! Failover on real nodes. Fleets have tests of their own.

#[path = "../support/mod.rs"]
mod support;

mod automatic;
mod check;
mod clients;
mod copies;
mod durability;
mod false_alarms;
mod guides;
mod harm;
mod identity;
#[cfg(target_os = "linux")]
mod names;
mod nodes;
mod operator;
mod others;
mod partitions;
mod redirections;
mod resending;
mod site;
mod waits;
mod witnesses;
