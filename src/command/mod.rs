//! One table of commands. Routing, access rules, metrics and the manual's list all come from it.

mod keys;
mod learned;
mod model;
mod modules;
mod rows;
mod table;
#[cfg(test)]
mod tests;

pub use keys::{Begin, Find, Key, KeyList, Keys, Spec};
pub use learned::{Found, Learned};
pub use model::{Action, Channel, Command, Effect, Family, Local, Merge, Pager, Row, Source, Split, Timeout};
pub use table::Table;

/// Whether the table has this command (`get`) or subcommand (`client|kill`), in lower case.
pub fn is_known(name: &str) -> bool {
    Table::get().has(name)
}
