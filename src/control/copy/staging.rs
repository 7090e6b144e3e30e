//! Has a link write its copies under other names, where no client finds them before they are renamed.

use std::borrow::Cow;

/// `args`, a command of the copier's, with `prefix` before each key.
pub fn prefixed<'a>(prefix: &[u8], args: &[&'a [u8]]) -> Vec<Cow<'a, [u8]>> {
    // An unlisted command is taken to have a key, so that it cannot write under a real name.
    let is_key = |position: usize| match args[0] {
        b"SELECT" | b"CONFIG" | b"COMMAND" | b"INFO" => false,
        b"MSET" => position % 2 == 1,
        b"UNLINK" => position > 0,
        b"XGROUP" | b"XINFO" | b"MEMORY" => position == 2,
        b"EVAL" => position == 3,
        _ => position == 1,
    };
    let rename = |(position, &arg): (usize, &&'a [u8])| match is_key(position) {
        true => Cow::Owned([prefix, arg].concat()),
        false => Cow::Borrowed(arg),
    };
    args.iter().enumerate().map(rename).collect()
}
