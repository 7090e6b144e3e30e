//! Whether keys may be used together, and what to tell the user when they may not.

use super::pin_hint;
use super::reply::{self, Reply};
use crate::command::Key;
use crate::hash::Glob;
use crate::hub::View;
use crate::topology::Layout;

/// Stands for the keys of a script that declares none. Only a pin on a whole database claims it.
pub const ANY_KEY: &[u8] = b"\xff\0";

/// The part of a key that places it: for a `SORT` pattern, what precedes its star.
#[inline]
pub fn stem<'a>(key: &Key<'a>) -> &'a [u8] {
    if key.pattern { key.name.split(|&byte| byte == b'*').next().unwrap_or(key.name) } else { key.name }
}

/// The first key and one that is not sure to stay with it, if there is one.
pub fn apart<'a>(view: &View, keys: &[Key<'a>]) -> Option<(Key<'a>, Key<'a>)> {
    let (first, rest) = keys.split_first()?;
    let topology = &view.topology;
    let layouts = || topology.transition.iter().map(|transition| &transition.next).chain([&topology.layout]);
    let is_with_first = |key: &&Key| {
        view.router.together((first.db, first.name), (key.db, stem(key)))
            && (!key.pattern || layouts().all(|layout| prefix_decides(layout, key.db, stem(key))))
    };
    Some((*first, *rest.iter().find(|key| !is_with_first(key))?))
}

/// Whether every key that starts with `prefix` is placed as `prefix` itself is.
fn prefix_decides(layout: &Layout, db: u32, prefix: &[u8]) -> bool {
    // Each of these is `None` where the rest of the key could change the answer.
    let matches = |glob: &Glob| {
        let glob = glob.as_str().as_bytes();
        let literal = glob.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or(glob);
        let ends_open = glob.ends_with(b"*") && !glob.ends_with(b"\\*");
        let diverges = literal.iter().zip(prefix).any(|(a, b)| a != b);
        if diverges || (literal == glob && glob.len() < prefix.len()) {
            return Some(false);
        }
        (ends_open && Glob::test(glob, prefix)).then_some(true)
    };
    let any = |globs: &[Glob]| match globs.iter().any(|glob| matches(glob) == Some(true)) {
        true => Some(true),
        false => globs.iter().all(|glob| matches(glob).is_some()).then_some(false),
    };
    for pin in layout.pins.iter().filter(|pin| pin.covers_db(db)) {
        match (pin.keys.as_deref().map_or(Some(true), any), any(&pin.except)) {
            (Some(false), _) | (_, Some(true)) => {}
            (Some(true), Some(false)) => return true,
            _ => return false,
        }
    }
    layout.placement.hash_tag.apply(prefix).len() < prefix.len()
}

fn shown(name: &[u8]) -> String {
    name[..name.len().min(64)].escape_ascii().to_string()
}

/// The `keyway pin add` that would keep `keys` together.
pub fn pin_command(view: &View, keys: &[Key]) -> String {
    let (keyless, named): (Vec<Key>, Vec<Key>) = keys.iter().partition(|key| key.name == ANY_KEY);
    let home = keyless.first().and_then(|key| view.router.database_pin(key.db));
    pin_hint::for_keys(view, home, &named).to_string()
}

/// `a` and `b` are two of `keys` that lie apart. The command comes last and bare, to be copied.
pub fn refusal(view: &View, keys: &[Key], (a, b): (Key, Key), is_splittable: bool) -> Reply {
    let (first, second) = (shown(a.name), shown(b.name));
    let remedy = if a.name == ANY_KEY || b.name == ANY_KEY {
        "a script without keys runs on its database's pin. Give the other keys its name as a hash tag"
            .to_owned()
    } else if a.db == b.db {
        format!("\"{first}\" and \"{second}\". Give them one hash tag, as in {{t}}{first} and {{t}}{second}")
    } else {
        format!("\"{first}\" in database {} and \"{second}\" in {}. Give them one hash tag", a.db, b.db)
    };
    let split =
        if is_splittable { ", list them in split_transactions if they need not be atomic" } else { "" };
    reply::error(format!(
        "CROSSSLOT Keys in request don't hash to the same slot: {remedy}{split}, or pin them with: {}",
        pin_command(view, keys)
    ))
}

pub fn keyless_refusal(view: &View, db: u32) -> Reply {
    reply::error(format!(
        "CROSSSLOT The script declares no keys, so it has no slot. Pass the keys that it uses, with one hash tag, \
         or pin its database with: {}",
        pin_hint::for_database(view, db)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::{Pin, Placement};

    #[test]
    fn a_pattern_is_placed_only_by_a_whole_tag_or_a_pin_that_takes_all_its_keys() {
        let globs = |texts: &[&str]| texts.iter().copied().map(Glob::new).collect::<Vec<_>>();
        let pins = vec![
            Pin {
                name: "jobs".into(),
                db: None,
                keys: Some(globs(&["job:*", "w_1*"])),
                except: globs(&["job:x*"]),
            },
            Pin { name: "rest".into(), db: Some(1), keys: None, except: globs(&["cache:*"]) },
        ];
        let layout = Layout { placement: Placement::default(), pins, shares: Vec::new() };
        for (db, prefix, expected) in [
            (0, "{a}w_", true),
            (0, "{a", false),
            (0, "other_", false),
            (0, "job:a", true),
            (0, "job:", false),
            (0, "w_", false),
            (1, "other_", true),
            (1, "cac", false),
            (1, "cache:{a}", true),
        ] {
            assert_eq!(prefix_decides(&layout, db, prefix.as_bytes()), expected, "{db} {prefix}");
        }
    }
}
