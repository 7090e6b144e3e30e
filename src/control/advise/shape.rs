//! What a key has in common with the keys that its application will create later: its text, less the ids in
//! it.

use crate::hash::Glob;

/// A glob for a key and those like it: `celery-task-meta-*`, `user:*:cart`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shape(String);

impl Shape {
    pub fn of(key: &[u8]) -> Shape {
        let text = String::from_utf8_lossy(key);
        let mut pattern = String::new();
        let mut rest = &*text;
        while let Some(first) = rest.chars().next() {
            let length = if starts_with_uuid(rest) { UUID.len() } else { token_length(rest) };
            if length == 0 {
                // A key's own wildcards become `?`, so that every `*` of a shape is an id.
                pattern.push(if "*?[\\".contains(first) { '?' } else { first });
                rest = &rest[first.len_utf8()..];
                continue;
            }
            let (token, after) = rest.split_at(length);
            let word = word_in(token);
            pattern.push_str(word);
            if word.len() < token.len() {
                // Dates, addresses and versions are one id.
                let joined = ["*-", "*.", "*_"].iter().any(|end| pattern.ends_with(end));
                pattern.truncate(pattern.len() - if joined { 2 } else { 0 });
                pattern.push('*');
            }
            rest = after;
        }
        Shape(pattern)
    }

    /// Ever narrower patterns that hold the key: up to each colon, up to each id, and its whole shape.
    pub fn families(&self) -> Vec<Shape> {
        let text = &self.0;
        let through = |end: usize| Shape(format!("{}*", text[..=end].trim_end_matches('*')));
        let mut families: Vec<Shape> = text.match_indices([':', '*']).map(|(end, _)| through(end)).collect();
        if families.is_empty() {
            families.extend(text.rfind(['-', '.', '_', '/', '|']).map(through));
        }
        families.push(self.clone());
        families.dedup();
        families
    }

    /// The widest family that says anything about the key.
    pub fn stem(&self) -> Shape {
        let widest = || self.families().into_iter().next();
        self.starts_with_text().then(widest).flatten().unwrap_or_else(|| self.clone())
    }

    /// Whether the key starts with something that other keys can be expected to start with.
    pub fn starts_with_text(&self) -> bool {
        !self.0.is_empty() && !self.0.starts_with('*')
    }

    /// The word before the key's first colon, unless it could be an id or a qualified host name.
    pub fn namespace(&self) -> Option<&str> {
        let (name, _) = self.0.split_once(':')?;
        name.chars().all(|letter| letter.is_alphabetic() || letter == '_').then_some(name)
    }

    /// For each inner word that could be a name, the prefix that ends with it and the shape without it:
    /// `bull:mail:meta` gives `bull:mail:` and `bull::meta`.
    pub fn inner_names(&self) -> Vec<(&str, String)> {
        let colons: Vec<usize> = self.0.match_indices(':').map(|(at, _)| at).collect();
        (colons.windows(2).map(|pair| (pair[0], pair[1])))
            .filter(|&(before, after)| {
                &self.0[before + 1..after] != "*" && self.0[after..].contains(char::is_alphabetic)
            })
            .map(|(before, after)| (&self.0[..=after], [&self.0[..=before], &self.0[after..]].concat()))
            .collect()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn glob(&self) -> Glob {
        Glob::new(&self.0)
    }

    pub fn matches(&self, key: &[u8]) -> bool {
        Glob::test(self.0.as_bytes(), key)
    }
}

const UUID: &str = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";

fn starts_with_uuid(text: &str) -> bool {
    let fits = |(byte, form): (u8, u8)| if form == b'-' { byte == b'-' } else { byte.is_ascii_hexdigit() };
    text.len() >= UUID.len() && text.bytes().zip(UUID.bytes()).all(fits)
}

fn token_length(text: &str) -> usize {
    text.find(|character: char| character.is_ascii_punctuation() || character == ' ').unwrap_or(text.len())
}

/// The part of a token that is no id: all of `cart`, the `page` of `page12`, none of `4f9c` or `x7Qb`.
fn word_in(token: &str) -> &str {
    let Some(end) = token.find(|character: char| !character.is_alphabetic()) else { return token };
    let (word, rest) = token.split_at(end);
    let numbered =
        !rest.contains(char::is_alphabetic) && word.contains(|letter: char| !letter.is_ascii_hexdigit());
    if numbered { word } else { "" }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Shape;

    #[test]
    fn ids_are_left_out_of_a_shape() {
        for (key, shape) in [
            ("unacked_index", "unacked_index"),
            ("user:42:cart", "user:*:cart"),
            ("page12", "page*"),
            ("celery\x06\x163", "celery*"),
            ("celery-task-meta-deadbeef-face-4bad-a123-0123456789ab", "celery-task-meta-*"),
            ("d0f75f63-ef8e-3b1b-b7a9-0810c0ee1aaa.reply.celery.pidbox", "*.reply.celery.pidbox"),
            ("hits:10.0.0.1:2026-01-31", "hits:*:*"),
            (":1:home", ":*:home"),
            ("café:[*]", "café:??]"),
        ] {
            assert_eq!(Shape::of(key.as_bytes()).as_str(), shape);
        }
    }

    #[test]
    fn families_run_from_the_widest_to_the_narrowest() {
        let families =
            |key: &str| Shape::of(key.as_bytes()).families().iter().map(|f| f.0.clone()).collect::<Vec<_>>();
        assert_eq!(families("app:user:42:cart"), ["app:*", "app:user:*", "app:user:*:*", "app:user:*:cart"]);
        assert_eq!(families("celery-task-meta-7"), ["celery-task-meta-*"]);
        assert_eq!(families("page_about"), ["page_*", "page_about"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_family_of_a_key_holds_it(
            key in prop::collection::vec(prop::sample::select(&b"az09f:-._*?[]\\{} \0\xff\xc3\xa9"[..]), 0..24)
        ) {
            for family in Shape::of(&key).families() {
                prop_assert!(family.matches(&key), "{family:?}");
            }
        }
    }
}
