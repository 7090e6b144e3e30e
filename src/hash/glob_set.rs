//! Many patterns at about the cost of one.
//!
//! Each pattern is filed under a few bytes that every match contains. One pass of an Aho-Corasick
//! automaton finds those in a key, and only their patterns are tested. A DFA of the whole patterns
//! would spare that test, but its size grows exponentially with patterns such as `*text*`.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use aho_corasick::automaton::Automaton;
use aho_corasick::nfa::contiguous::NFA;
use aho_corasick::{Anchored, dfa::DFA};

use super::glob::{Element, Glob};

/// The longest text that a pattern is filed under.
const LITERAL: usize = 8;
/// Up to here the automaton is a table, of 16 MiB at worst and about 1 KiB a pattern as a rule.
const MAX_DFA_LITERALS: usize = 2048;
/// A pass of the automaton costs about as much as testing this many patterns that fail at their first byte.
const PASS_COST: usize = 8;

/// A list of patterns, compiled. Clones share it.
#[derive(Clone, Default)]
pub struct GlobSet(Arc<Compiled>);

#[derive(Default)]
struct Compiled {
    globs: Vec<Glob>,
    /// The positions of the patterns that every key is tested against, in order.
    unfiled: Vec<usize>,
    finder: Option<Finder>,
    /// For each of the finder's literals, in order of position.
    filed: Vec<Vec<Filed>>,
}

enum Finder {
    Table(DFA),
    Compact(NFA),
}

#[derive(Clone, Copy)]
struct Filed {
    position: usize,
    /// How many bytes follow the literal in a match, unless a star does.
    tail: Option<usize>,
    /// The pattern is `*literal` or `*literal*`, so finding the literal in its place is all the test that it needs.
    is_whole: bool,
}

impl GlobSet {
    /// Whether any pattern matches `text`.
    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        self.first(text, |_| true).is_some()
    }

    /// The position of the first pattern that matches `text` and that `accept` agrees to.
    #[inline]
    pub fn first(&self, text: &[u8], accept: impl Fn(usize) -> bool) -> Option<usize> {
        let set = &*self.0;
        let best = match &set.finder {
            None => None,
            Some(Finder::Table(automaton)) => set.first_filed(automaton, text, &accept),
            Some(Finder::Compact(automaton)) => set.first_filed(automaton, text, &accept),
        };
        let mut earlier = set.unfiled.iter().copied().take_while(|&position| is_before(position, best));
        earlier.find(|&position| set.globs[position].matches(text) && accept(position)).or(best)
    }
}

impl Compiled {
    /// It steps the automaton itself, since the crate's iterator would start afresh for each literal found.
    #[inline(never)]
    fn first_filed(
        &self,
        automaton: &impl Automaton,
        text: &[u8],
        accept: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let matches = |position: usize| self.globs[position].matches(text);
        let (mut state, mut best, mut tests) = (automaton.start_state(Anchored::No).ok()?, None, 0);
        for (at, &byte) in text.iter().enumerate() {
            state = automaton.next_state(Anchored::No, state, byte);
            if !automaton.is_special(state) || !automaton.is_match(state) {
                continue;
            }
            for literal in (0..automaton.match_len(state)).map(|index| automaton.match_pattern(state, index))
            {
                for &Filed { position, tail, is_whole } in &self.filed[literal] {
                    if is_before(position, best) && tail.is_none_or(|tail| at + 1 + tail == text.len()) {
                        tests += 1;
                        if (is_whole || matches(position)) && accept(position) {
                            best = Some(position);
                        }
                    }
                }
            }
            // A long key can repeat a literal endlessly.
            if tests > self.globs.len() {
                return (0..self.globs.len()).find(|&position| matches(position) && accept(position));
            }
        }
        best
    }
}

#[inline]
fn is_before(position: usize, best: Option<usize>) -> bool {
    best.is_none_or(|best| position < best)
}

impl From<Vec<Glob>> for GlobSet {
    fn from(globs: Vec<Glob>) -> GlobSet {
        let cost = |glob: &Glob| if glob.as_str().starts_with('*') { PASS_COST } else { 1 };
        let is_worthwhile = globs.iter().map(cost).sum::<usize>() > PASS_COST;
        let (literals, filed): (Vec<_>, Vec<_>) =
            is_worthwhile.then(|| file(&globs)).into_iter().flatten().unzip();
        // Keys are too short for a prefilter to pay. A build fails only beyond 2^31 states.
        let finder = match literals.len() {
            0 => None,
            1..=MAX_DFA_LITERALS => DFA::builder().prefilter(false).build(&literals).ok().map(Finder::Table),
            _ => NFA::builder().prefilter(false).build(&literals).ok().map(Finder::Compact),
        };
        let mut is_filed = vec![false; globs.len()];
        filed.iter().flatten().for_each(|filed| is_filed[filed.position] = finder.is_some());
        let unfiled = (0..globs.len()).filter(|&position| !is_filed[position]).collect();
        GlobSet(Arc::new(Compiled { globs, unfiled, finder, filed }))
    }
}

/// Files each pattern under the literal that the fewest others have, and of those the longest.
fn file(globs: &[Glob]) -> BTreeMap<Vec<u8>, Vec<Filed>> {
    let mut users: HashMap<Vec<u8>, usize> = HashMap::new();
    for (literal, _) in globs.iter().flat_map(literals) {
        *users.entry(literal).or_default() += 1;
    }
    let mut filed: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (position, glob) in globs.iter().enumerate() {
        let rank = |(literal, _): &(Vec<u8>, _)| (users[literal], LITERAL - literal.len());
        if let Some((literal, tail)) = literals(glob).into_iter().min_by_key(rank) {
            let elements = glob.elements();
            let inner =
                elements.strip_suffix(&[Element::Star]).unwrap_or(&elements).strip_prefix(&[Element::Star]);
            let is_whole = inner.is_some_and(|inner| inner.len() == literal.len());
            filed.entry(literal).or_default().push(Filed { position, tail, is_whole });
        }
    }
    filed
}

/// The texts that every match contains, each with its [`Filed::tail`].
fn literals(glob: &Glob) -> Vec<(Vec<u8>, Option<usize>)> {
    let elements = glob.elements();
    let last_star = elements.iter().rposition(|element| *element == Element::Star);
    let (mut literals, mut start) = (Vec::new(), 0);
    for run in elements.split(|element| element.literal().is_none()) {
        let width = run.len().clamp(1, LITERAL);
        for (offset, window) in run.windows(width).enumerate() {
            let end = start + offset + width;
            let tail = last_star.is_none_or(|star| star < end).then(|| elements.len() - end);
            literals.push((window.iter().filter_map(Element::literal).collect(), tail));
        }
        start += run.len() + 1;
    }
    literals
}

impl FromIterator<Glob> for GlobSet {
    fn from_iter<T: IntoIterator<Item = Glob>>(globs: T) -> GlobSet {
        Vec::from_iter(globs).into()
    }
}

impl Deref for GlobSet {
    type Target = [Glob];

    fn deref(&self) -> &[Glob] {
        &self.0.globs
    }
}

impl PartialEq for GlobSet {
    fn eq(&self, other: &GlobSet) -> bool {
        **self == **other
    }
}

impl fmt::Debug for GlobSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.globs.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::super::glob::arbitrary;
    use super::*;

    #[test]
    fn a_set_finds_the_pattern_that_testing_each_in_turn_finds() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let globs: Vec<Glob> = (0..rng.usize(..40)).map(|_| arbitrary::glob(&mut rng)).collect();
            let set = GlobSet::from(globs.clone());
            for round in 0..60 {
                let text = arbitrary::key(&mut rng, &globs).repeat(if round == 0 { 40 } else { 1 });
                let accept = |position: usize| position % 3 != round % 4;
                let expected = (0..globs.len()).find(|&at| globs[at].matches(&text) && accept(at));
                assert_eq!(set.first(&text, accept), expected, "{} in {globs:?}", text.escape_ascii());
            }
        }
    }

    #[test]
    fn thousands_of_patterns_that_share_most_of_their_text_are_told_apart_in_little_memory() {
        for count in [1000, MAX_DFA_LITERALS + 1] {
            let set: GlobSet = (0..count).map(|n| Glob::new(format!("*:production:tenant{n}:*"))).collect();
            assert!(set.0.unfiled.is_empty() && set.0.filed.iter().all(|filed| filed.len() == 1));
            let bytes = match set.0.finder.as_ref().unwrap() {
                Finder::Table(automaton) => automaton.memory_usage(),
                Finder::Compact(automaton) => automaton.memory_usage(),
            };
            assert!(bytes < 2 << 20, "{bytes}");
            assert_eq!(set.first(b"app:production:tenant731:cart", |_| true), Some(731));
        }
    }

    #[test]
    fn a_key_that_repeats_a_literal_is_not_tested_for_each_repetition() {
        let (set, tests) = (GlobSet::from(vec![Glob::new("*a*"), Glob::new("*b*")]), Cell::new(0));
        assert_eq!(set.first(&[b'a'; 10_000], |_| tests.replace(tests.get() + 1) == usize::MAX), None);
        assert_eq!(tests.get(), 4);
    }
}
