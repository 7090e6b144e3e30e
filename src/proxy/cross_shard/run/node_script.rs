//! Has a script on the node run a step, which can do three things that a transaction cannot: record the replies
//! with the writes, write to a full node, and shift deadlines.
//!
//! It answers with one string: a RESP array of the commands' replies, and then whether it shifted a deadline.

use bytes::Bytes;

use super::part::{Part, Shift};
use super::{Op, Run};
use crate::journal::{JOURNAL_KEY, replies_field};
use crate::resp::{RequestScanner, write};

const SCRIPT: &str = include_str!("step.lua");
/// Lua's `unpack` gives a few less than 8,000 values.
const MOST_ARGUMENTS: usize = 7900;

/// Whether a script can run the part's commands.
pub(super) fn fits(ops: &[Op], part: &Part) -> bool {
    part.ops.iter().all(|&op| RequestScanner::default().split(&ops[op].frame).len() <= MOST_ARGUMENTS)
}

/// With `is_forced` a full node runs it too.
pub(super) fn request(run: &Run, journal_db: u32, ops: &[Op], part: &Part, is_forced: bool) -> Bytes {
    let (number, fields) = part.record.as_ref().map_or((0, &[][..]), |(number, fields)| (*number, fields));
    let mut words = Words::default();
    words
        .text("EVAL")
        .text(SCRIPT)
        .number(0)
        .number(journal_db)
        .text(JOURNAL_KEY)
        .text(replies_field(run.id, number));
    words.number(u8::from(is_forced)).number(run.protocol.version()).number(fields.len());
    fields.iter().for_each(|(name, value)| _ = words.text(name).text(value));
    words.number(part.ops.len());
    let mut scanner = RequestScanner::default();
    for op in part.ops.iter().map(|&op| &ops[op]) {
        let args = scanner.split(&op.frame);
        words.number(op.db).number(args.len());
        args.from(0).for_each(|arg| _ = words.text(arg));
    }
    let none = Shift::default();
    let shift = part.shift.as_ref().unwrap_or(&none);
    words.number(shift.range.start).number(shift.range.end).number(shift.by).number(shift.keys.len());
    shift.keys.iter().for_each(|(db, name)| _ = words.number(*db).text(name));

    let mut frame = Vec::with_capacity(words.encoded.len() + 16);
    write::array(&mut frame, words.count);
    frame.append(&mut words.encoded);
    frame.into()
}

#[derive(Default)]
struct Words {
    encoded: Vec<u8>,
    count: usize,
}

impl Words {
    fn text(&mut self, word: impl AsRef<[u8]>) -> &mut Words {
        write::bulk(&mut self.encoded, word);
        self.count += 1;
        self
    }

    fn number(&mut self, number: impl itoa::Integer) -> &mut Words {
        self.text(itoa::Buffer::new().format(number))
    }
}
