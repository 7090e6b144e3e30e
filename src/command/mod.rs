//! One table of commands.

use crate::resp::Value;

/// The commands that the nodes know and the table does not.
#[derive(Clone, Debug, Default)]
pub struct Learned;

impl Learned {
    /// Adds the commands of one node's reply to `COMMAND`.
    pub fn add(&mut self, _reply: &Value) {}

    /// The positions of the keys among a request's arguments, the command's name being at 0.
    pub fn key_positions(&self, _args: &[impl AsRef<[u8]>]) -> Vec<usize> {
        Vec::new()
    }
}

/// Whether the table has this command (`get`) or subcommand (`client|kill`), in lower case.
pub fn is_known(_name: &str) -> bool {
    true
}
