//! Which families of keys a database's pin can leave out, because they stand alone.
//!
//! A family left out wrongly breaks an application, while one kept wrongly only costs room. So each
//! rule here errs toward keeping.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::evidence::Evidence;
use super::shape::Shape;
use super::usage::Key;
use crate::hash::Glob;

/// With fewer keys, a family is more likely a framework's bookkeeping than data worth spreading.
const MIN_KEYS: usize = 8;
/// Likewise for its share of the keys seen alone, or of the stored data.
const MIN_SHARE: f64 = 0.01;
/// More are no advice that a person could check.
const MAX_EXCEPTIONS: usize = 32;

/// How strongly the evidence speaks for a family.
#[derive(Clone, Copy, Default)]
struct Support {
    keys: usize,
    share: f64,
}

/// Patterns for the keys that pass `eligible` and stand alone. None matches a key of `tied`.
pub fn standing_alone(evidence: &Evidence, tied: &[&[u8]], eligible: impl Fn(&Key) -> bool) -> Vec<Glob> {
    let alone: Vec<Shape> =
        evidence.alone().filter(|key| eligible(key)).map(|(_, key)| Shape::of(key)).collect();
    let siblings = siblings(&alone, tied);
    let mut families: Vec<(Shape, Support)> = (used(&alone).into_iter().chain(idle(evidence, &eligible)))
        .filter(|(family, support)| {
            family.starts_with_text() && support.keys >= MIN_KEYS && support.share >= MIN_SHARE
        })
        .filter(|(family, _)| !siblings.iter().any(|prefix| family.as_str().starts_with(prefix)))
        .filter(|(family, _)| !reaches(&family.glob(), tied))
        .collect();
    families.sort_by(|(a, for_a), (b, for_b)| for_b.share.total_cmp(&for_a.share).then_with(|| a.cmp(b)));

    let mut chosen = BTreeSet::new();
    for (family, _) in &families {
        let within = |(other, _): &(Shape, _)| other != family && other.matches(family.as_str().as_bytes());
        if chosen.len() < MAX_EXCEPTIONS && !families.iter().any(within) {
            chosen.insert(family);
        }
    }
    chosen.into_iter().map(Shape::glob).collect()
}

/// Whether `exception` matches one of `tied`, or could match a key that a `SORT` pattern among them names.
pub fn reaches(exception: &Glob, tied: &[&[u8]]) -> bool {
    let exception = exception.as_str().as_bytes();
    let literal = exception.iter().take_while(|byte| !b"*?[\\".contains(byte));
    tied.iter().any(|key| match memchr::memchr(b'*', key) {
        Some(star) => literal.clone().zip(&key[..star]).all(|(a, b)| a == b),
        None => Glob::test(exception, key),
    })
}

/// Every family of the keys that were used alone.
fn used(alone: &[Shape]) -> HashMap<Shape, Support> {
    let mut families: HashMap<Shape, Support> = HashMap::new();
    for family in alone.iter().flat_map(Shape::families) {
        let support = families.entry(family).or_default();
        support.keys += 1;
        support.share += 1.0 / alone.len() as f64;
    }
    families
}

/// The stems that hold nothing but strings, as a cache does whose cold part no request touched.
fn idle(evidence: &Evidence, eligible: impl Fn(&Key) -> bool) -> HashMap<Shape, Support> {
    let total: f64 = evidence.stored.iter().map(|stored| stored.bytes).sum();
    let mut stems: HashMap<Shape, Support> = HashMap::new();
    let mut structured = HashSet::new();
    for stored in evidence.stored.iter().filter(|stored| eligible(&stored.key)) {
        let stem = Shape::of(&stored.key.1).stem();
        if !stored.is_string {
            structured.insert(stem.clone());
        }
        let support = stems.entry(stem).or_default();
        support.keys += 1;
        support.share += stored.bytes / total;
    }
    stems.retain(|stem, _| !structured.contains(stem));
    stems
}

/// Prefixes such as `bull:idle:` beside a tied `bull:busy:`: the same thing under another name,
/// which just had nothing to do.
fn siblings<'a>(alone: &'a [Shape], tied: &[&[u8]]) -> HashSet<&'a str> {
    let mut forms = HashSet::new();
    for key in tied {
        forms.extend(Shape::of(key).inner_names().into_iter().map(|(_, form)| form));
    }
    let named = alone.iter().flat_map(Shape::inner_names);
    named.filter(|(_, form)| forms.contains(form)).map(|(prefix, _)| prefix).collect()
}
