//! Redis's glob patterns over arbitrary bytes, without recursion.

use serde::{Deserialize, Serialize};

/// A pattern with `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Glob(String);

impl Glob {
    pub fn new(pattern: impl Into<String>) -> Glob {
        Glob(pattern.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether any of `globs` matches `text`.
    #[inline]
    pub fn any(globs: &[Glob], text: &[u8]) -> bool {
        globs.iter().any(|glob| Glob::test(glob.0.as_bytes(), text))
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
