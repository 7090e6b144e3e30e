//! A quick scan of a script's text for whether it can touch a key. If the text is unclear, the answer is that
//! it can.

use crate::resp::Value;

/// The commands that a script can call and that read no key, on whichever node they run.
const KEYLESS: [&str; 7] = ["echo", "info", "ping", "publish", "select", "spublish", "time"];

/// Whether each `call` and `pcall` in `text` plainly names a keyless command.
pub fn is_keyless(text: &[u8]) -> bool {
    calls_only(text, |name| KEYLESS.iter().any(|own| name.eq_ignore_ascii_case(own.as_bytes())))
}

/// Whether each `call` and `pcall` in `text` plainly names a command that `is_allowed`.
pub fn calls_only(text: &[u8], is_allowed: impl Fn(&[u8]) -> bool) -> bool {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    memchr::memmem::find_iter(text, "call").all(|at| {
        let (before, after) = (&text[..at], &text[at + "call".len()..]);
        let before = before.strip_suffix(b"p").unwrap_or(before).trim_ascii_end();
        // Lua's own `pcall` and words such as `callback` are not members of `redis`.
        let is_member =
            matches!(before.last(), Some(b'.' | b':' | b'"' | b'\'')) && !after.first().is_some_and(is_word);
        !is_member || called(after).is_some_and(&is_allowed)
    })
}

/// The literal first argument of the call whose parenthesis starts `text`.
fn called(text: &[u8]) -> Option<&[u8]> {
    let text = text.trim_ascii_start().strip_prefix(b"(")?.trim_ascii_start();
    let (quote @ (b'"' | b'\''), text) = text.split_first()? else { return None };
    let (name, rest) = text.split_at(memchr::memchr(*quote, text)?);
    matches!(rest[1..].trim_ascii_start().first()?, b',' | b')').then_some(name)
}

/// The text of the library that has `function`, in a reply to `FUNCTION LIST WITHCODE`.
pub fn library_of<'a>(libraries: &'a Value, function: &[u8]) -> Option<&'a [u8]> {
    let is_it = |own: &Value| {
        own.field("name").and_then(Value::as_bytes).is_some_and(|name| name.eq_ignore_ascii_case(function))
    };
    let has_it =
        |library: &&Value| library.field("functions").is_some_and(|all| all.items().iter().any(is_it));
    Some(libraries.items().iter().find(has_it)?.field("library_code")?.as_bytes()?)
}

#[cfg(test)]
mod tests {
    use super::is_keyless;

    #[test]
    fn only_plain_calls_of_keyless_commands_pass() {
        for text in [
            "return 1",
            "return redis.call('TIME')",
            "redis.pcall( \"publish\" , ARGV[1], 'x') return server.call('ping')",
            "return pcall(function() return {callback = 1} end)",
        ] {
            assert!(is_keyless(text.as_bytes()), "{text}");
        }
        for text in [
            "return redis.call('get', ARGV[1])",
            "return redis.call('keys', '*')",
            "local run = redis.call return run('ping')",
            "return redis.call(ARGV[1])",
            "return redis.call('ping' .. 'x')",
            "return redis['pcall']('get', 'a')",
            "redis.call('ping') return redis . call('del', 'a')",
        ] {
            assert!(!is_keyless(text.as_bytes()), "{text}");
        }
    }
}
