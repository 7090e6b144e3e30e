//! twemproxy's twelve key hashes, with the quirks that decide where its users' keys are.
//!
//! Several read a key through C's `char`, which is signed on x86. That is the behaviour kept here,
//! on every platform; it shows only in bytes above 127.

use std::num::Wrapping;

use crc::{CRC_16_XMODEM, Crc};
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};

type Word = Wrapping<u32>;

/// A key hash for the `ketama` and `modulo` algorithms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyHash {
    OneAtATime,
    Md5,
    Crc16,
    Crc32,
    Crc32a,
    #[serde(rename = "fnv1_64")]
    Fnv164,
    #[default]
    #[serde(rename = "fnv1a_64")]
    Fnv1a64,
    #[serde(rename = "fnv1_32")]
    Fnv132,
    #[serde(rename = "fnv1a_32")]
    Fnv1a32,
    Hsieh,
    Murmur,
    Jenkins,
}

impl KeyHash {
    pub const NAMES: [(&str, KeyHash); 12] = [
        ("one_at_a_time", KeyHash::OneAtATime),
        ("md5", KeyHash::Md5),
        ("crc16", KeyHash::Crc16),
        ("crc32", KeyHash::Crc32),
        ("crc32a", KeyHash::Crc32a),
        ("fnv1_64", KeyHash::Fnv164),
        ("fnv1a_64", KeyHash::Fnv1a64),
        ("fnv1_32", KeyHash::Fnv132),
        ("fnv1a_32", KeyHash::Fnv1a32),
        ("hsieh", KeyHash::Hsieh),
        ("murmur", KeyHash::Murmur),
        ("jenkins", KeyHash::Jenkins),
    ];

    #[inline]
    pub fn of(self, key: &[u8]) -> u32 {
        // twemproxy never hashes the empty key.
        if key.is_empty() {
            return 0;
        }
        match self {
            KeyHash::OneAtATime => one_at_a_time(key).0,
            KeyHash::Md5 => md5_words(key)[0],
            KeyHash::Crc16 => crc16(key),
            KeyHash::Crc32 => crc32fast::hash(key) >> 16 & 0x7fff,
            KeyHash::Crc32a => crc32fast::hash(key),
            KeyHash::Fnv164 => FNV_64.multiply_first(key).0,
            KeyHash::Fnv1a64 => FNV_64.xor_first(key).0,
            KeyHash::Fnv132 => FNV_32.multiply_first(key).0,
            KeyHash::Fnv1a32 => FNV_32.xor_first(key).0,
            KeyHash::Hsieh => hsieh(key).0,
            KeyHash::Murmur => murmur2(key).0,
            KeyHash::Jenkins => lookup3(key).0,
        }
    }
}

/// The MD5 of `bytes` as four little-endian words.
pub fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = u128::from_le_bytes(Md5::digest(bytes).into());
    [0, 32, 64, 96].map(|shift| (digest >> shift) as u32)
}

fn signed(byte: u8) -> Word {
    Wrapping(byte as i8 as u32)
}

/// Up to four bytes, little-endian.
fn word(bytes: &[u8]) -> Word {
    Wrapping(bytes.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte)))
}

struct Fnv {
    basis: Word,
    prime: Word,
}

const FNV_32: Fnv = Fnv { basis: Wrapping(0x811c_9dc5), prime: Wrapping(0x0100_0193) };
/// Only the low half of the result is used, and that depends on the constants' low halves alone.
const FNV_64: Fnv = Fnv { basis: Wrapping(0x8422_2325), prime: Wrapping(0x1b3) };

impl Fnv {
    fn multiply_first(&self, key: &[u8]) -> Word {
        key.iter().fold(self.basis, |hash, &byte| (hash * self.prime) ^ signed(byte))
    }

    #[inline]
    fn xor_first(&self, key: &[u8]) -> Word {
        key.iter().fold(self.basis, |hash, &byte| (hash ^ signed(byte)) * self.prime)
    }
}

fn one_at_a_time(key: &[u8]) -> Word {
    let mut hash = Wrapping(0);
    for &byte in key {
        hash += signed(byte);
        hash += hash << 10;
        hash ^= hash >> 6;
    }
    hash += hash << 3;
    hash ^= hash >> 11;
    hash + (hash << 15)
}

/// CRC-16/XMODEM in a 32-bit register that is never masked, so earlier states linger in the top half.
fn crc16(key: &[u8]) -> u32 {
    static XMODEM: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    let [table] = XMODEM.table();
    key.iter().fold(0, |crc, &byte| crc << 8 ^ u32::from(table[usize::from((crc >> 8) as u8 ^ byte)]))
}

/// SuperFastHash, from 0 in place of the length.
fn hsieh(key: &[u8]) -> Word {
    let (blocks, tail) = key.as_chunks::<4>();
    let mut hash = Wrapping(0);
    for block in blocks {
        hash += word(&block[..2]);
        hash ^= hash << 16 ^ word(&block[2..]) << 11;
        hash += hash >> 11;
    }
    let finish = |sum: Word, left: usize, extra: Word, right: usize| {
        let mixed = sum ^ sum << left ^ extra;
        mixed + (mixed >> right)
    };
    hash = match *tail {
        [a, b, c] => finish(hash + word(&[a, b]), 16, signed(c) << 18, 11),
        [_, _] => finish(hash + word(tail), 11, Wrapping(0), 17),
        [_] => finish(hash + word(tail), 10, Wrapping(0), 1),
        _ => hash,
    };
    [(3, 5), (4, 17), (25, 6)]
        .into_iter()
        .fold(hash, |hash, (left, right)| finish(hash, left, Wrapping(0), right))
}

fn murmur2(key: &[u8]) -> Word {
    const M: Word = Wrapping(0x5bd1_e995);
    let length = Wrapping(key.len() as u32);
    let (blocks, tail) = key.as_chunks::<4>();
    let mut hash = (Wrapping(0xdead_beef) * length) ^ length;
    for block in blocks {
        let k = word(block) * M;
        hash = (hash * M) ^ ((k ^ k >> 24) * M);
    }
    if !tail.is_empty() {
        hash = (hash ^ word(tail)) * M;
    }
    hash = (hash ^ hash >> 13) * M;
    hash ^ hash >> 15
}

/// Bob Jenkins's `hashlittle`, with the initial value 13.
fn lookup3(key: &[u8]) -> Word {
    let rotate = |word: Word, bits| Wrapping(word.0.rotate_left(bits));
    let mut state = [Wrapping(0xdead_beef) + Wrapping(key.len() as u32) + Wrapping(13); 3];
    // Every round is one step on the three words, which then take turns.
    for (index, block) in key.chunks(12).enumerate() {
        if index > 0 {
            for bits in [4, 6, 8, 16, 19, 4] {
                let [a, b, c] = state;
                state = [b, c + b, (a - c) ^ rotate(c, bits)];
            }
        }
        state.iter_mut().zip(block.chunks(4)).for_each(|(sum, bytes)| *sum += word(bytes));
    }
    for bits in [14, 11, 25, 16, 4, 14, 24] {
        let [a, b, c] = state;
        state = [b, (c ^ b) - rotate(b, bits), a];
    }
    state[1]
}

#[cfg(test)]
mod tests {
    use super::KeyHash;

    /// What twemproxy's own functions give on x86: for "apple", and folded over 64 binary keys.
    const EXPECTED: [(u32, u32); 12] = [
        (0x88f0_8ef3, 0xecda_d24c), // one_at_a_time
        (0xbe70_381f, 0xf358_7f46), // md5
        (0xda52_5bb4, 0xe105_80be), // crc16
        (0x0000_292e, 0xcefc_f52a), // crc32
        (0xa92e_d050, 0x2b75_67ac), // crc32a
        (0x1c34_7217, 0x4990_5c34), // fnv1_64
        (0x58be_fdbf, 0x3a78_3509), // fnv1a_64
        (0x0401_0657, 0x32de_d792), // fnv1_32
        (0x10bc_2abf, 0x5bfa_a5ab), // fnv1a_32
        (0xdeda_533e, 0x34c2_9bac), // hsieh
        (0xf6e6_8f62, 0xa5c6_4b35), // murmur
        (0x55f9_f550, 0x9329_4490), // jenkins
    ];

    #[test]
    fn every_hash_is_twemproxys_at_every_length() {
        let bytes: Vec<u8> = (0..64).map(|index: u32| (index * 37 + 200) as u8).collect();
        for ((name, hash), expected) in KeyHash::NAMES.into_iter().zip(EXPECTED) {
            let folded = (1..=64).fold(0, |sum: u32, length| sum.rotate_left(1) ^ hash.of(&bytes[..length]));
            assert_eq!((hash.of(b"apple"), folded), expected, "{name}");
            assert_eq!(hash.of(b""), 0, "{name}");
        }
    }

    #[test]
    fn a_hash_is_stored_under_the_name_that_the_file_uses() {
        for (name, hash) in KeyHash::NAMES {
            assert_eq!(serde_json::to_value(hash).unwrap(), name);
        }
    }
}
