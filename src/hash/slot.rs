//! Redis Cluster's slots and hash tags.

use std::fmt;

use crc::{CRC_16_XMODEM, Crc, Table};
use serde::{Deserialize, Serialize};

static CRC16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// One of the 16,384 groups of keys that move as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u16")]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16_384;

    /// The slot of the part of a key that is hashed.
    #[inline]
    pub fn of(tag: &[u8]) -> Slot {
        Slot(CRC16.checksum(tag) % Self::COUNT as u16)
    }

    /// The slot that Redis Cluster gives a key: by its braces, whatever keyway's hash tag and pins are.
    #[inline]
    pub fn in_cluster(key: &[u8]) -> Slot {
        Slot::of(HashTag::default().apply(key))
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Slot> + Clone {
        Slot::within(0..Self::COUNT)
    }

    /// The slots whose indexes are in `range`.
    pub fn within(range: std::ops::Range<usize>) -> impl DoubleEndedIterator<Item = Slot> + Clone {
        (range.start..range.end.min(Self::COUNT)).map(|index| Slot(index as u16))
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl TryFrom<u16> for Slot {
    type Error = String;

    fn try_from(number: u16) -> Result<Slot, String> {
        if usize::from(number) < Self::COUNT {
            Ok(Slot(number))
        } else {
            Err(format!("there is no slot {number}; slots run from 0 to 16383"))
        }
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The two bytes that enclose the hashed part of a key, if any do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HashTag(Option<[u8; 2]>);

impl HashTag {
    pub const NONE: HashTag = HashTag(None);

    /// The part of `key` that is hashed: the first enclosed text unless that is empty, else all.
    #[inline]
    pub fn apply(self, key: &[u8]) -> &[u8] {
        let enclosed = || {
            let [open, close] = self.0?;
            let rest = &key[memchr::memchr(open, key)? + 1..];
            Some(&rest[..memchr::memchr(close, rest)?]).filter(|tag| !tag.is_empty())
        };
        enclosed().unwrap_or(key)
    }
}

impl Default for HashTag {
    fn default() -> Self {
        HashTag(Some(*b"{}"))
    }
}

impl TryFrom<String> for HashTag {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match *text.as_bytes() {
            [] => Ok(HashTag::NONE),
            [open, close] => Ok(HashTag(Some([open, close]))),
            _ => Err(r#"a hash tag is two bytes, such as "{}", or "" for none"#),
        }
    }
}

impl From<HashTag> for String {
    fn from(tag: HashTag) -> String {
        tag.0.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        let slot = |key: &str| Slot::in_cluster(key.as_bytes()).index();
        assert_eq!(slot("123456789"), 0x31c3);
        assert_eq!(slot("foo"), 12182);
        assert_eq!(slot("a{foo}b{c}"), 12182);
        assert_eq!(slot(""), 0);
    }

    #[test]
    fn only_the_first_enclosed_text_counts() {
        let braces = HashTag::default();
        assert_eq!(braces.apply(b"a{}{b}"), b"a{}{b}");
        assert_eq!(braces.apply(b"a{{b}}"), b"{b");
        assert_eq!(braces.apply(b"a{b"), b"a{b");
        assert_eq!(HashTag::try_from("::".to_owned()).unwrap().apply(b"a:b:c"), b"b");
        assert_eq!(HashTag::NONE.apply(b"{a}"), b"{a}");
    }
}
