//! How the keys of two patterns relate, whatever keys exist.

use super::glob::{Element, Glob};

impl Glob {
    /// Whether this matches every key that `other` does. It may miss that where the two spell the same
    /// thing differently, as `?*` and `*?` do.
    pub fn covers(&self, other: &Glob) -> bool {
        align(self, other, false, |own, others| others.iter().zip(own).all(|(a, b)| a & !b == 0))
    }

    /// Whether one of `globs` covers `glob`.
    pub fn any_covers(globs: &[Glob], glob: &Glob) -> bool {
        globs.iter().any(|wider| wider.covers(glob))
    }

    /// Whether some key matches both.
    pub fn overlaps(&self, other: &Glob) -> bool {
        align(self, other, true, |own, others| others.iter().zip(own).any(|(a, b)| a & b != 0))
    }
}

/// Whether both patterns can be read to their ends in step: single bytes pair up where they `agree`,
/// and a star of `a` takes any run of `b`'s elements, as does one of `b` if `is_mutual`.
fn align(a: &Glob, b: &Glob, is_mutual: bool, agree: impl Fn(&[u128; 2], &[u128; 2]) -> bool) -> bool {
    let (a, b) = (a.elements(), b.elements());
    let mut reached = vec![false; b.len() + 1];
    reached[0] = true;
    for own in a.iter().map(Some).chain([None]) {
        let mut next = vec![false; b.len() + 1];
        for at in 0..=b.len() {
            let other = b.get(at);
            match (own, other) {
                _ if !reached[at] => {}
                (Some(Element::Byte(own)), Some(Element::Byte(other))) => next[at + 1] |= agree(own, other),
                _ if own == Some(&Element::Star) || (is_mutual && other == Some(&Element::Star)) => {
                    next[at] = true;
                    reached[b.len().min(at + 1)] = true;
                }
                _ => {}
            }
        }
        if own.is_some() {
            reached = next;
        }
    }
    reached[b.len()]
}

#[cfg(test)]
mod tests {
    use super::super::glob::arbitrary;
    use super::Glob;

    #[test]
    fn patterns_cover_and_overlap_as_their_keys_do() {
        for (a, b, covers, overlaps) in [
            ("*", "", true, true),
            ("bull:*", "bull:mail:*", true, true),
            ("bull:mail:*", "bull:*", false, true),
            ("bull:*", "rq:*", false, false),
            ("*:lock", "job:*", false, true),
            ("*:lock", "*:data", false, false),
            ("q[a-z]", "q[a-m]", true, true),
            ("q[a-m]", "q[a-z]", false, true),
            ("q[a-m]", "q[^a-z]", false, false),
            ("q?", "q*", false, true),
            ("q", "q*", false, true),
        ] {
            let (a, b) = (Glob::new(a), Glob::new(b));
            assert_eq!(
                (a.covers(&b), a.overlaps(&b), b.overlaps(&a)),
                (covers, overlaps, overlaps),
                "{a:?} {b:?}"
            );
        }
    }

    #[test]
    fn no_key_contradicts_a_relation() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..3000 {
            let pair = [arbitrary::glob(&mut rng), arbitrary::glob(&mut rng)];
            let ([a, b], covers, overlaps) = (&pair, pair[0].covers(&pair[1]), pair[0].overlaps(&pair[1]));
            assert!(a.covers(a));
            for key in (0..10).map(|_| arbitrary::key(&mut rng, &pair)).filter(|key| b.matches(key)) {
                assert!(if a.matches(&key) { overlaps } else { !covers }, "{pair:?} {key:?}");
            }
        }
    }
}
