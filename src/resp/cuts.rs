//! The scanners' promise, for property tests and the fuzzer: any bytes, cut anywhere, scan the same.

use bytes::Bytes;

use super::{Limits, ProtocolError, ReplyScanner, RequestScanner, Value};

/// What was scanned, and the error that ended it.
type Scanned<T> = (Vec<T>, Option<ProtocolError>);

/// Feeds `stream` to `scan` in pieces of the given sizes, as a socket would.
fn feed<T>(
    stream: &[u8],
    sizes: &[usize],
    mut scan: impl FnMut(&[u8]) -> Result<Option<(usize, T)>, ProtocolError>,
) -> Scanned<T> {
    let (mut found, mut used, mut arrived) = (Vec::new(), 0, 0);
    let mut sizes = sizes.iter().cycle();
    while arrived < stream.len() {
        arrived = sizes.next().map_or(stream.len(), |size| stream.len().min(arrived + size.max(&1)));
        loop {
            match scan(&stream[used..arrived]) {
                Ok(Some((len, item))) => {
                    used += len;
                    found.push(item);
                }
                Ok(None) => break,
                Err(error) => return (found, Some(error)),
            }
        }
    }
    (found, None)
}

fn requests(stream: &[u8], sizes: &[usize]) -> Scanned<Vec<Vec<u8>>> {
    let mut scanner = RequestScanner::default();
    feed(stream, sizes, |bytes| {
        let Some((len, args)) = scanner.scan(bytes, Limits { bytes: 2048 })? else { return Ok(None) };
        // A node must find in the forwarded frame the arguments that the request was routed by.
        assert!(RequestScanner::default().split(args.frame()).from(0).eq(args.from(0)));
        Ok(Some((len, args.from(0).map(<[u8]>::to_vec).collect())))
    })
}

fn replies(stream: &[u8], sizes: &[usize]) -> Scanned<Vec<u8>> {
    let mut scanner = ReplyScanner::default();
    feed(stream, sizes, |bytes| Ok(scanner.scan(bytes)?.map(|len| (len, bytes[..len].to_vec()))))
}

/// Panics if `stream` scans differently in pieces of `sizes` than whole.
pub fn check(stream: &[u8], sizes: &[usize]) {
    assert_eq!(requests(stream, sizes), requests(stream, &[]));
    let whole = replies(stream, &[]);
    assert_eq!(replies(stream, sizes), whole);
    for reply in whole.0 {
        // It may be refused, but must not panic.
        let _ = Value::parse(&Bytes::from(reply));
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::super::write;
    use super::*;

    fn word() -> impl Strategy<Value = Vec<u8>> {
        vec(select(&b"ab1 \r\n$*\"\0\xff"[..]), 0..150)
    }

    fn sizes() -> impl Strategy<Value = Vec<usize>> {
        vec(1..40_usize, 1..8)
    }

    fn reply() -> impl Strategy<Value = Vec<u8>> {
        let lines =
            ["+OK", "+OKAY", "-ERR", ":-12", "_", ",1.5", "#t", "(12345678901234567890", "$-1", "*-1"];
        let line = select(lines.to_vec()).prop_map(|line| format!("{line}\r\n").into_bytes());
        let blob = (select(&b"$=!"[..]), word()).prop_map(|(kind, word)| {
            [&[kind], format!("{}\r\n", word.len()).as_bytes(), &word, b"\r\n"].concat()
        });
        prop_oneof![line, blob].prop_recursive(6, 40, 5, |inner| {
            (select(&b"*~>%|"[..]), vec(inner, 1..6)).prop_map(|(kind, mut items)| {
                let count = if let b'%' | b'|' = kind { (items.len() - 1) / 2 } else { items.len() - 1 };
                items.truncate(match kind {
                    b'%' => count * 2,
                    b'|' => count * 2 + 1,
                    _ => count,
                });
                [&[kind], format!("{count}\r\n").as_bytes(), &items.concat()].concat()
            })
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn requests_keep_their_arguments_however_they_are_cut(
            sent in vec((any::<bool>(), vec(word(), 0..3)), 1..6),
            sizes in sizes(),
        ) {
            let mut stream = Vec::new();
            for (inline, words) in &sent {
                if *inline {
                    let quoted = |word: &Vec<u8>| format!("\"{}\" ", word.escape_ascii());
                    stream.extend(words.iter().map(quoted).chain(["\r\n".into()]).flat_map(String::into_bytes));
                } else {
                    write::command(&mut stream, words);
                }
            }
            let expected = sent.into_iter().map(|(_, words)| words).collect();
            prop_assert_eq!(requests(&stream, &sizes), (expected, None));
        }

        #[test]
        fn replies_keep_their_ends_however_they_are_cut(sent in vec(reply(), 1..5), sizes in sizes()) {
            prop_assert_eq!(replies(&sent.concat(), &sizes), (sent, None));
        }

        #[test]
        fn broken_streams_fail_alike_however_they_are_cut(
            scraps in vec(select(vec!["*", "$", "%", "-", "1", "2", "0", "\r\n", "\r\n", "\n", "a", "\"", "999999999999"]), 0..30),
            sizes in sizes(),
        ) {
            check(scraps.concat().as_bytes(), &sizes);
        }
    }

    #[test]
    fn a_reply_nested_deeper_than_any_stack_is_scanned() {
        let reply = [b"*1\r\n".repeat(1_000_000), b":1\r\n".to_vec()].concat();
        assert_eq!(ReplyScanner::default().scan(&reply), Ok(Some(reply.len())));
    }
}
