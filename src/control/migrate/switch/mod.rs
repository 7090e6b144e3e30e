//! Changes `cross_shard` while clients are served.
//!
//! Under "refuse" a script finds the keys that it does not declare on the node where it runs, and under
//! "atomic" on their owners. So those keys, the [`strays`], must move to their owners at the very moment of
//! the switch:
//!
//! | step | waiting meanwhile | after a crash |
//! | --- | --- | --- |
//! | copy each stray to its owner, under an internal name | nothing | starts over |
//! | copy those that have changed since | scripts | starts over |
//! | make sure that no owner has such a key, and store the new mode | also the strays' slots | starts over, unless stored |
//! | give the copies their real names, and delete the strays | the same | goes on |

mod driver;
mod plan;
mod staging;
mod strays;

pub use driver::lead;
pub use plan::request;

#[cfg(any(test, fuzzing))]
pub use strays::fuzz;
