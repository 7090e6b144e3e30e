//! Requests that share a family of keys, directly or through others, form a group.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::shape::Shape;
use super::usage::Usage;

#[derive(Debug, Default)]
pub struct Group<'a> {
    pub stems: BTreeSet<Shape>,
    /// Never empty.
    pub usages: Vec<&'a Usage>,
}

/// The groups, the one with the most kinds of request first.
pub fn of<'a>(usages: &[&'a Usage]) -> Vec<Group<'a>> {
    let stems = |usage: &'a Usage| usage.keys.iter().map(|(db, key)| (*db, Shape::of(key).stem()));
    // A union-find over the requests, joined through the first request to have used each stem.
    let mut parents: Vec<usize> = (0..usages.len()).collect();
    let mut first_users = HashMap::new();
    for (index, usage) in usages.iter().enumerate() {
        for stem in stems(usage) {
            let first = *first_users.entry(stem).or_insert(index);
            let (a, b) = (root(&mut parents, first), root(&mut parents, index));
            parents[a.max(b)] = a.min(b);
        }
    }
    let mut groups: BTreeMap<usize, Group> = BTreeMap::new();
    for (index, usage) in usages.iter().enumerate() {
        let group = groups.entry(root(&mut parents, index)).or_default();
        group.stems.extend(stems(usage).map(|(_, stem)| stem));
        group.usages.push(usage);
    }
    let mut groups: Vec<Group> = groups.into_values().collect();
    groups.sort_by_key(|group| std::cmp::Reverse(group.usages.len()));
    groups
}

fn root(parents: &mut [usize], mut index: usize) -> usize {
    while parents[index] != index {
        parents[index] = parents[parents[index]];
        index = parents[index];
    }
    index
}
