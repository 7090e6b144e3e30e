//! Fills a server before it is measured.

use std::io::Write;

use crate::support::Client;

const BATCH_BYTES: usize = 1 << 20;

/// Named as `redis-benchmark` expands `PREFIX:__rand_int__`.
pub fn keys(prefix: &str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |number| format!("{prefix}:{number:012}"))
}

pub fn write_set(out: &mut Vec<u8>, key: &str, value: &str) {
    write!(out, "*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n{value}\r\n", key.len(), value.len()).unwrap();
}

/// Gives each key a value of `size` bytes.
pub fn fill(client: &mut Client, keys: impl Iterator<Item = String>, size: usize) {
    let value = "x".repeat(size);
    let mut keys = keys.peekable();
    while keys.peek().is_some() {
        let (mut bytes, mut count) = (Vec::new(), 0);
        while let Some(key) = keys.next_if(|_| bytes.len() < BATCH_BYTES) {
            write_set(&mut bytes, &key, &value);
            count += 1;
        }
        client.send_bytes(bytes);
        assert_eq!(client.replies(count).iter().find(|reply| **reply != "OK"), None);
    }
}
