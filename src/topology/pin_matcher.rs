//! A list of pins, compiled so that finding a key's pin costs about the same however many there are.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Pin;
use crate::hash::GlobSet;

/// Routers are built at each flip and failover, while requests wait. They share what is compiled already.
static IN_USE: Mutex<Vec<Weak<PinMatcher>>> = Mutex::new(Vec::new());

#[derive(Debug)]
pub struct PinMatcher {
    pins: Vec<Pin>,
    /// The patterns of all the pins, in order.
    keys: GlobSet,
    /// For each of `keys`.
    owners: Vec<Owner>,
    /// For each pin.
    except: Vec<GlobSet>,
    /// The positions of the pins that have no `keys`.
    whole_databases: Vec<usize>,
}

/// The pin that a pattern belongs to.
#[derive(Clone, Copy, Debug)]
struct Owner {
    position: usize,
    /// It takes every key that matches, in any database, so a request need not look at it.
    takes_all: bool,
}

impl PinMatcher {
    /// `None` if there are no pins.
    pub fn of(pins: &[Pin]) -> Option<Arc<PinMatcher>> {
        if pins.is_empty() {
            return None;
        }
        let known = IN_USE.lock().iter().filter_map(Weak::upgrade).find(|known| known.pins == pins);
        known.or_else(|| {
            let matcher = Arc::new(PinMatcher::compile(pins));
            let mut in_use = IN_USE.lock();
            in_use.retain(|known| known.strong_count() > 0);
            in_use.push(Arc::downgrade(&matcher));
            Some(matcher)
        })
    }

    fn compile(pins: &[Pin]) -> PinMatcher {
        let patterns = |position: usize| {
            let pin = &pins[position];
            let owner = Owner { position, takes_all: pin.db.is_none() && pin.except.is_empty() };
            pin.patterns().iter().map(move |glob| (owner, glob.clone()))
        };
        let (owners, keys): (_, Vec<_>) = (0..pins.len()).flat_map(patterns).unzip();
        PinMatcher {
            pins: pins.to_vec(),
            keys: keys.into(),
            owners,
            except: pins.iter().map(|pin| pin.except.clone().into()).collect(),
            whole_databases: (0..pins.len()).filter(|&position| pins[position].keys.is_none()).collect(),
        }
    }

    /// The first pin that matches.
    pub fn find(&self, db: u32, key: &[u8]) -> Option<&Pin> {
        self.position(db, key).map(|position| &self.pins[position])
    }

    /// The position of the first pin that matches.
    #[inline(never)]
    pub fn position(&self, db: u32, key: &[u8]) -> Option<usize> {
        let takes = |Owner { position, takes_all }| {
            takes_all || (self.pins[position].covers_db(db) && !self.except[position].matches(key))
        };
        let pattern = self.keys.first(key, |pattern| takes(self.owners[pattern]))?;
        Some(self.owners[pattern].position)
    }

    /// As [`super::Layout::database_pin`].
    pub fn database_pin(&self, db: u32) -> Option<&Pin> {
        self.whole_databases.iter().map(|&position| &self.pins[position]).find(|pin| pin.covers_db(db))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::{Glob, arbitrary};

    #[test]
    fn a_key_gets_the_first_pin_that_matches_it() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..200 {
            let globs: Vec<Glob> = (0..30).map(|_| arbitrary::glob(&mut rng)).collect();
            let some = |rng: &mut fastrand::Rng, most| -> Vec<Glob> {
                (0..rng.usize(..=most)).map(|_| globs[rng.usize(..30)].clone()).collect()
            };
            let pins: Vec<Pin> = (0..rng.usize(1..20))
                .map(|number| Pin {
                    name: number.to_string(),
                    db: rng.bool().then(|| rng.u32(..2)),
                    keys: (rng.u8(..10) > 0).then(|| some(&mut rng, 3)),
                    except: some(&mut rng, 2),
                })
                .collect();
            let matcher = PinMatcher::of(&pins).unwrap();
            assert!(Arc::ptr_eq(&matcher, &PinMatcher::of(&pins).unwrap()));
            for (db, key) in (0..60).map(|round| (round % 3, arbitrary::key(&mut rng, &globs))) {
                assert_eq!(matcher.find(db, &key), pins.iter().find(|pin| pin.matches(db, &key)));
            }
        }
    }
}
