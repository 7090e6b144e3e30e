//! Finds a request's command by name, in any letter case, without allocating.

use std::sync::LazyLock;

use super::model::{Command, Family, Row};
use super::rows;
use crate::resp::Args;

/// Four times the commands, so that most look-ups end at their first cell.
const CELLS: usize = 1024;

pub struct Table {
    /// Sorted by family, a command before its subcommands.
    commands: Vec<Command>,
    cells: Box<[Cell; CELLS]>,
    families: Vec<String>,
    names: Vec<String>,
}

#[derive(Clone, Copy, Default)]
struct Cell {
    digest: u64,
    /// Zero in an empty cell.
    len: u32,
    command: u32,
}

/// For a name of up to eight bytes this is the name itself, in lower case. The `| 0x20` also makes 0x7f equal
/// `_`, which is harmless: such a name is forwarded to a node, which rejects it.
#[inline]
fn digest(name: &[u8]) -> u64 {
    name.iter().fold(0, |digest, byte| digest.rotate_left(8) ^ u64::from(byte | 0x20))
}

#[inline]
fn first_cell(digest: u64) -> usize {
    (digest.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - CELLS.ilog2())) as usize
}

impl Table {
    pub fn get() -> &'static Table {
        static TABLE: LazyLock<Table> = LazyLock::new(Table::build);
        &TABLE
    }

    fn build() -> Table {
        let mut commands = rows::all();
        commands.sort_by(|a, b| a.name.split('|').cmp(b.name.split('|')));
        let mut cells = Box::new([Cell::default(); CELLS]);
        let mut families = vec!["unknown".to_owned(), "other".to_owned()];
        let mut parent = 0;
        for index in 0..commands.len() {
            let name = commands[index].name.clone();
            if name.contains('|') {
                commands[parent].subcommands = parent + 1..index + 1;
            } else {
                parent = index;
                let digest = digest(name.as_bytes());
                let mut cell = first_cell(digest);
                while cells[cell].len != 0 {
                    cell = (cell + 1) % CELLS;
                }
                cells[cell] = Cell { digest, len: name.len() as u32, command: index as u32 };
                families.push(name);
            }
            commands[index].family = Family(families.len() as u16 - 1);
        }
        let mut names = families.clone();
        for command in &mut commands {
            command.row = command.family.into();
            if command.name.contains('|') {
                command.row = Row(names.len() as u16);
                names.push(command.name.clone());
            }
        }
        Table { commands, cells, families, names }
    }

    /// The request's subcommand if the table has it, else its command.
    #[inline(always)]
    pub(super) fn find(&self, args: Args) -> Option<&Command> {
        let command = self.named(args.get(0))?;
        Some(if command.has_subcommands() { self.subcommand(command, args) } else { command })
    }

    #[inline(never)]
    fn subcommand<'a>(&'a self, command: &'a Command, args: Args) -> &'a Command {
        let mut subcommands = self.commands[command.subcommands.clone()].iter();
        subcommands.find(|sub| args.is(1, &sub.name[command.name.len() + 1..])).unwrap_or(command)
    }

    #[inline(always)]
    pub fn named(&self, name: &[u8]) -> Option<&Command> {
        let digest = digest(name);
        let mut at = first_cell(digest);
        loop {
            let cell = self.cells[at % CELLS];
            if cell.len == 0 {
                return None;
            }
            if cell.digest == digest && cell.len as usize == name.len() {
                let command = &self.commands[cell.command as usize];
                if name.len() <= 8 || name.eq_ignore_ascii_case(command.name.as_bytes()) {
                    return Some(command);
                }
            }
            at += 1;
        }
    }

    /// Whether there is a row for `get` or `client|kill`.
    pub fn has(&self, name: &str) -> bool {
        self.commands.iter().any(|command| command.name == name)
    }

    pub fn commands(&self) -> &[Command] {
        &self.commands
    }

    pub fn name(&self, row: Row) -> &str {
        &self.names[usize::from(row.0)]
    }

    /// The name of each [`Family`].
    pub fn families(&self) -> &[String] {
        &self.families
    }
}
