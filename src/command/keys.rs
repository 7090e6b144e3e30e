//! Finds the keys among a request's arguments.

use smallvec::SmallVec;

use crate::resp::{Args, integer};

/// Where a command has its keys.
#[derive(Clone, Debug)]
pub enum Keys {
    None,
    /// One key, as most commands have.
    At(usize),
    Specs(Vec<Spec>),
    Sort,
    Move,
    Copy,
    /// It can reach keys that no argument names, as a search does, so only a lone shard can serve it.
    Unnamed,
}

/// One run of keys, as in the key specifications of Redis's `COMMAND`.
#[derive(Clone, Debug)]
pub struct Spec {
    pub begin: Begin,
    pub find: Find,
}

#[derive(Clone, Debug)]
pub enum Begin {
    Index(usize),
    /// After `word`, which is sought from an index on, or backwards from the end if that is negative.
    Keyword {
        word: String,
        from: i64,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Find {
    /// Up to `last` arguments on, or from the end if negative; then only the first `1/share` of them.
    Range { last: i64, step: usize, share: usize },
    /// As many as the argument at `count` says, from `first`. Both count from the beginning.
    Counted { count: usize, first: usize, step: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    pub db: u32,
    pub name: &'a [u8],
    /// Among the arguments.
    pub position: usize,
    /// A `SORT` pattern, which stands for every key that it could name.
    pub pattern: bool,
}

impl<'a> Key<'a> {
    pub fn new(db: u32, name: &'a [u8]) -> Key<'a> {
        Key { db, name, position: 0, pattern: false }
    }
}

pub type KeyList<'a> = SmallVec<[Key<'a>; 8]>;

impl Keys {
    /// Appends the keys of a request in `db`. False if its count of keys is one that nodes reject.
    pub fn find<'a>(&self, args: Args<'a>, db: u32, keys: &mut KeyList<'a>) -> bool {
        let key = |position| Key { db, name: args.get(position), position, pattern: false };
        let database = |position| integer(args.get(position)).and_then(|db| u32::try_from(db).ok());
        match self {
            Keys::None | Keys::Unnamed => {}
            Keys::At(position) => keys.push(key(*position)),
            Keys::Specs(specs) => {
                return specs.iter().all(|spec| spec.find(args, |position| keys.push(key(position))));
            }
            Keys::Move => keys.extend([key(1), Key { db: database(2).unwrap_or(db), ..key(1) }]),
            Keys::Copy => {
                let option = (3..args.len()).rfind(|&at| args.is(at, "db"));
                keys.extend([
                    key(1),
                    Key { db: option.and_then(|at| database(at + 1)).unwrap_or(db), ..key(2) },
                ]);
            }
            Keys::Sort => {
                keys.push(key(1));
                let mut options = 2..args.len() - 1;
                while let Some(at) = options.next() {
                    if args.is(at, "store") {
                        options.next();
                        keys.push(key(at + 1));
                    } else if args.is(at, "by") || args.is(at, "get") {
                        options.next();
                        // Without a star, as in `BY nosort` and `GET #`, no key is read.
                        if args.get(at + 1).contains(&b'*') {
                            keys.push(Key { pattern: true, ..key(at + 1) });
                        }
                    }
                }
            }
        }
        true
    }
}

impl Spec {
    fn find(&self, args: Args, mut found: impl FnMut(usize)) -> bool {
        let len = args.len();
        let (word, from) = match &self.begin {
            Begin::Index(start) => return self.find_from(*start, args, &mut found),
            Begin::Keyword { word, from } => (word, *from),
        };
        let is_word = |at: &usize| args.is(*at, word);
        let distance = from.unsigned_abs() as usize;
        if from < 0 {
            let at = (1..=len.saturating_sub(distance)).rev().find(is_word);
            return at.is_none_or(|at| self.find_from(at + 1, args, &mut found));
        }
        // An option with one key, such as `STORE`, may be given again.
        let most = if let Find::Range { last: 0, .. } = self.find { usize::MAX } else { 1 };
        let mut rest = distance..len;
        std::iter::from_fn(|| rest.find(is_word).and_then(|_| rest.next()))
            .take(most)
            .all(|start| self.find_from(start, args, &mut found))
    }

    fn find_from(&self, start: usize, args: Args, found: impl FnMut(usize)) -> bool {
        let len = args.len();
        let (start, end, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (start, start + last as usize + 1, step),
            Find::Range { last, step, share } => {
                let end = start + len.saturating_sub(start) / share.max(1);
                (start, (end + 1).saturating_sub(last.unsigned_abs() as usize), step)
            }
            Find::Counted { count, first, step } => {
                let count = integer(args.get(start + count)).and_then(|count| usize::try_from(count).ok());
                match count.and_then(|count| count.checked_mul(step)?.checked_add(start + first)) {
                    Some(end) if end < len + step => (start + first, end, step),
                    _ => return false,
                }
            }
        };
        (start..end.min(len)).step_by(step.max(1)).for_each(found);
        true
    }
}
