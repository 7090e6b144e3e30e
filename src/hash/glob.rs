//! Redis's glob patterns over arbitrary bytes, without recursion.

use serde::{Deserialize, Serialize};

/// A pattern with `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Glob(String);

/// One step of a pattern.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Element {
    Star,
    /// One byte out of a set, which has a bit for each.
    Byte([u128; 2]),
}

impl Element {
    fn of(bytes: impl IntoIterator<Item = u8>) -> Element {
        let mut set = [0; 2];
        bytes.into_iter().for_each(|byte| set[usize::from(byte / 128)] |= 1 << (byte % 128));
        Element::Byte(set)
    }

    /// The byte, if only one fits.
    pub(super) fn literal(&self) -> Option<u8> {
        match *self {
            Element::Byte([low, 0]) if low.is_power_of_two() => Some(low.trailing_zeros() as u8),
            Element::Byte([0, high]) if high.is_power_of_two() => Some(128 + high.trailing_zeros() as u8),
            _ => None,
        }
    }
}

impl Glob {
    pub fn new(pattern: impl Into<String>) -> Glob {
        Glob(pattern.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        Glob::test(self.0.as_bytes(), text)
    }

    /// Whether any of `globs` matches `text`. On a request's way, use a [`super::GlobSet`].
    #[inline]
    pub fn any(globs: &[Glob], text: &[u8]) -> bool {
        globs.iter().any(|glob| glob.matches(text))
    }

    pub(super) fn elements(&self) -> Vec<Element> {
        let (mut elements, mut pattern) = (Vec::new(), self.0.as_bytes());
        loop {
            let fitting = || Element::of((0..=u8::MAX).filter(|&byte| step(pattern, byte).is_some()));
            let (element, rest) = match pattern {
                [] => return elements,
                [b'*', rest @ ..] => (Element::Star, rest),
                [b'?', rest @ ..] => (fitting(), rest),
                [b'[', b'^', class @ ..] | [b'[', class @ ..] => {
                    // A class ends at the same place whatever the byte, which is either in it or not.
                    (
                        fitting(),
                        class_step(class, 0, true).or(class_step(class, 0, false)).unwrap_or_default(),
                    )
                }
                [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (Element::of([*literal]), rest),
            };
            elements.push(element);
            pattern = rest;
        }
    }

    /// Whether `pattern` matches all of `text`.
    pub fn test(mut pattern: &[u8], mut text: &[u8]) -> bool {
        // Only the latest star ever needs to take more, which keeps the worst case quadratic.
        let mut star = None;
        loop {
            match (pattern, text) {
                ([], []) | ([b'*'], _) => return true,
                ([b'*', rest @ ..], _) => {
                    pattern = rest;
                    star = Some((rest, text));
                    continue;
                }
                (_, [byte, after @ ..]) => {
                    if let Some(rest) = step(pattern, *byte) {
                        (pattern, text) = (rest, after);
                        continue;
                    }
                }
                (_, []) => return false,
            }
            let Some((rest, [_, after @ ..])) = star else { return false };
            star = Some((rest, after));
            (pattern, text) = (rest, after);
        }
    }
}

/// The rest of `pattern`, if its first element matches `byte`.
#[inline]
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => class_step(class, byte, false),
        [b'[', class @ ..] => class_step(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn class_step(mut class: &[u8], byte: u8, wanted: bool) -> Option<&[u8]> {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found == wanted).then_some(class),
            [b']', rest @ ..] => return (found == wanted).then_some(rest),
            [b'\\', one, rest @ ..] => (one, one, rest),
            [low, b'-', high, rest @ ..] => (low.min(high), low.max(high), rest),
            [one, rest @ ..] => (one, one, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

/// Random patterns, malformed ones included, and keys that often match them.
#[cfg(test)]
pub mod arbitrary {
    use fastrand::Rng;

    use super::Glob;

    pub fn glob(rng: &mut Rng) -> Glob {
        const PIECES: &str = r"* * * a a b b : ab: aabbaabb:a ? é [ab] [^a] [b-a] [a] [ ] ^ - \ \*";
        let pieces: Vec<&str> = PIECES.split(' ').collect();
        Glob::new((0..rng.usize(..6)).map(|_| pieces[rng.usize(..pieces.len())]).collect::<String>())
    }

    /// One of `globs`, with some of its bytes and most of its wildcards replaced.
    pub fn key(rng: &mut Rng, globs: &[Glob]) -> Vec<u8> {
        const BYTES: &[u8] = b"aaabb:*[]^-\\\n\xff";
        let mut key = Vec::new();
        for byte in rng.choice(globs).map_or("*", Glob::as_str).bytes() {
            let others = match byte {
                b'*' => rng.usize(..4),
                b'?' => 1,
                b'[' | b']' | b'\\' if rng.bool() => 0,
                _ if rng.u8(..20) == 0 => rng.usize(..2),
                _ => {
                    key.push(byte);
                    0
                }
            };
            key.extend((0..others).map(|_| BYTES[rng.usize(..BYTES.len())]));
        }
        key
    }
}

#[cfg(test)]
mod tests {
    use super::Glob;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("bull:*", "bull:1", true),
            ("bull:*", "bul", false),
            ("h?llo", "hello", true),
            ("h[^e]llo", "hello", false),
            ("h[b-a]llo", "hallo", true),
            (r"a\*", "a*", true),
            (r"a\*", "ab", false),
            ("*a*b", "xaxbxb", true),
            ("*a*b", "xaxbx", false),
            ("a**", "a", true),
            ("[ab", "b", true),
        ] {
            assert_eq!(Glob::test(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
    }
}
