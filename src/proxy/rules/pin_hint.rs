//! The command that would keep a request's keys together, for the errors that ask for a pin.

use crate::command::Key;
use crate::hash::Glob;
use crate::hub::View;
use crate::topology::{Pin, PinAddition, unused_pin_name};

/// An error is one line, which a person reads.
const MAX_PATTERNS: usize = 8;
const MAX_PATTERN_BYTES: usize = 64;

/// Gives the keys to `home` or else to the first pin that one of them has, since others may rely on that
/// pin's keys staying together. Only keys without any get a new pin.
pub fn for_keys(view: &View, home: Option<&Pin>, keys: &[Key]) -> PinAddition {
    let (pins, pin_of) = (&view.topology.layout.pins, |key: &Key| view.router.pin(key.db, key.name));
    let home = home.or_else(|| keys.iter().find_map(pin_of)).map(|pin| &pin.name);
    let is_home = |key: &&Key| !key.pattern && home.is_some() && pin_of(key).map(|pin| &pin.name) == home;
    let mut patterns = Vec::new();
    for pattern in keys.iter().filter(|key| !is_home(key)).map(family) {
        if patterns.len() == MAX_PATTERNS {
            break;
        } else if !patterns.contains(&pattern) {
            patterns.push(pattern);
        }
    }
    let name = home.cloned().unwrap_or_else(|| {
        let words = patterns.iter().flat_map(|glob| glob.as_str().split(|c: char| !c.is_ascii_alphabetic()));
        unused_pin_name(pins, { words }.find(|word| !word.is_empty()).unwrap_or("together"))
    });
    // A pin that has one of the keys now would go on taking it if it came first.
    let holders: Vec<&Pin> = keys.iter().filter_map(pin_of).filter(|pin| pin.name != name).collect();
    let holder = pins.iter().find(|pin| holders.contains(pin)).filter(|pin| pin.keys.is_some());
    let pin = Pin { name, db: None, keys: Some(patterns), except: Vec::new() };
    PinAddition { before: holder.map(|pin| pin.name.clone()), ..PinAddition::to(pins, pin) }
}

/// Pins all that has no other pin in the database.
pub fn for_database(view: &View, db: u32) -> PinAddition {
    let pins = &view.topology.layout.pins;
    let name = unused_pin_name(pins, &format!("db{db}"));
    PinAddition::to(pins, Pin { name, db: Some(db), keys: None, except: Vec::new() })
}

/// A pattern for `key` and its likely kin: up to its first colon, or else up to its first digit.
fn family(key: &Key) -> Glob {
    let stem = super::cross_slot::stem(key);
    let colon = stem.iter().position(|&byte| byte == b':').map(|colon| colon + 1);
    let end = colon.or_else(|| stem.iter().position(u8::is_ascii_digit).filter(|&digit| digit > 0));
    let kept = &stem[..end.unwrap_or(stem.len()).min(MAX_PATTERN_BYTES)];
    // What is not plain text becomes `?`, so that the command survives a log, a terminal and a shell.
    let plain = |&byte: &u8| match byte {
        b'*' | b'[' | b'\\' | b'\'' | b'"' | b'`' | ..b' ' | 0x7f.. => '?',
        _ => char::from(byte),
    };
    let is_open = end.is_some() || kept.len() < key.name.len();
    Glob::new(kept.iter().map(plain).chain(is_open.then_some('*')).collect::<String>())
}
