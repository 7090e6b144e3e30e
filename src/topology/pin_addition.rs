//! Adding one pin to a list so that it takes effect and drops nothing, and the command that does it.

use std::fmt;

use super::Pin;
use crate::hash::Glob;

/// What to do about a pin that has the name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfExists {
    Refuse,
    /// It keeps its keys, and gets these too.
    Extend,
    Replace,
}

/// Displays as the `keyway pin add` that makes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PinAddition {
    pub pin: Pin,
    pub if_exists: IfExists,
    /// The pin that it goes ahead of, in place of its usual position.
    pub before: Option<String>,
}

impl PinAddition {
    /// Adds `pin`, to the pin of that name if `pins` has one.
    pub fn to(pins: &[Pin], pin: Pin) -> PinAddition {
        let is_known = pins.iter().any(|known| known.name == pin.name);
        PinAddition {
            pin,
            if_exists: if is_known { IfExists::Extend } else { IfExists::Refuse },
            before: None,
        }
    }

    /// The list with the pin. It goes last, unless an earlier one would take all the keys of one of its patterns.
    pub fn apply(&self, pins: &[Pin]) -> Vec<Pin> {
        let PinAddition { pin, if_exists, before } = self;
        let mut pins = pins.to_vec();
        let replaced = pins.iter().position(|old| *if_exists == IfExists::Replace && old.name == pin.name);
        pins.retain(|old| replaced.is_none() || old.name != pin.name);
        let position = match before {
            Some(name) => pins.iter().position(|old| old.name == *name),
            None => pins.iter().position(|old| hides(old, pin)).into_iter().chain(replaced).min(),
        };
        let position = position.unwrap_or(pins.len());
        let is_alike = |old: &&mut Pin| (&old.name, old.db, &old.except) == (&pin.name, pin.db, &pin.except);
        let alike = pins[..position].iter_mut().filter(|_| before.is_none()).find(is_alike);
        match (alike.map(|old| &mut old.keys), &pin.keys) {
            (Some(Some(keys)), Some(more)) => {
                let new: Vec<Glob> = more.iter().filter(|glob| !keys.contains(glob)).cloned().collect();
                keys.extend(new);
            }
            (Some(None), _) => {}
            _ => pins.insert(position, pin.clone()),
        }
        pins
    }
}

fn hides(old: &Pin, new: &Pin) -> bool {
    // A pin on all databases comes after those on one, as any wider pin comes after a narrower.
    let in_database = old.db.is_none() || old.db == new.db || (new.db.is_none() && new.keys.is_some());
    let takes = |glob: &Glob| Glob::any_covers(old.patterns(), glob) && !Glob::any_covers(&old.except, glob);
    old.name != new.name && in_database && new.patterns().iter().any(takes)
}

/// `wanted`, with a number if a pin has that name.
pub fn unused_pin_name(pins: &[Pin], wanted: &str) -> String {
    let numbered = (2..).map(|number: usize| format!("{wanted}-{number}"));
    let mut names = [wanted.to_owned()].into_iter().chain(numbered);
    names.find(|name| pins.iter().all(|pin| pin.name != *name)).unwrap_or_default()
}

impl fmt::Display for PinAddition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Pin { name, db, keys, except } = &self.pin;
        let mut words = Vec::new();
        match self.if_exists {
            IfExists::Refuse => {}
            IfExists::Extend => words.push("--extend".to_owned()),
            IfExists::Replace => words.push("--replace".to_owned()),
        }
        words.extend(db.map(|db| format!("--db {db}")));
        words.extend(keys.iter().flatten().map(|glob| format!("--keys {}", quoted(glob.as_str()))));
        words.extend(except.iter().map(|glob| format!("--except {}", quoted(glob.as_str()))));
        words.extend(self.before.iter().map(|other| format!("--before {}", quoted(other))));
        if name.starts_with('-') {
            words.push(format!("-- {}", quoted(name)));
        } else {
            words.insert(0, quoted(name));
        }
        write!(f, "keyway pin add {}", words.join(" "))
    }
}

/// As one word of a shell. Patterns come from clients' keys, and operators paste them.
fn quoted(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn added(pins: &Value, pin: Value) -> Vec<Pin> {
        let pins: Vec<Pin> = serde_json::from_value(pins.clone()).unwrap();
        PinAddition::to(&pins, serde_json::from_value(pin).unwrap()).apply(&pins)
    }

    #[test]
    fn a_pin_goes_ahead_of_wider_ones_and_behind_narrower_ones() {
        let pins = json!([{"name": "bull", "keys": ["bull:*"]}, {"name": "db0", "db": 0, "except": ["c:*"]}]);
        for (pin, position) in [
            (json!({"name": "new", "keys": ["bull:mail:*"]}), 0),
            (json!({"name": "new", "keys": ["b*"]}), 1),
            (json!({"name": "new", "keys": ["rq:*"], "db": 1}), 2),
            (json!({"name": "new", "keys": ["c:a*"]}), 2),
            (json!({"name": "new"}), 2),
        ] {
            assert_eq!(added(&pins, pin.clone())[position].name, "new", "{pin}");
        }
    }

    #[test]
    fn an_extension_joins_its_pin_unless_another_would_hide_it_there() {
        let pins = json!([{"name": "a", "keys": ["a:*"]}, {"name": "b", "keys": ["b:*"]}]);
        let joined = added(&pins, json!({"name": "b", "keys": ["b:*", "c:*"]}));
        assert_eq!(json!(joined), json!([pins[0], {"name": "b", "keys": ["b:*", "c:*"]}]));
        let ahead = json!({"name": "b", "keys": ["a:1"]});
        assert_eq!(json!(added(&pins, ahead.clone())), json!([ahead, pins[0], pins[1]]));
    }

    #[test]
    fn a_command_keeps_any_text_in_one_word() {
        let pin = serde_json::from_value(json!({"name": "-a b", "db": 2, "keys": ["$(it's)*"]})).unwrap();
        let expected = r"keyway pin add --db 2 --keys '$(it'\''s)*' -- '-a b'";
        assert_eq!(PinAddition::to(&[], pin).to_string(), expected);
    }
}
