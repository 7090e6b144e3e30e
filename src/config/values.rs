//! The small languages inside the file's strings. No error here quotes its input.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;

use super::schema;
use super::text::paste_hint;

/// Keeps every deadline that is computed from a setting far from overflow.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Fills in `${NAME}` and `${NAME:-default}`. `$${` stands for `${`.
pub fn expand(mut text: &str, environment: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    const SHAPE: &str =
        "`${` must open `${NAME}` or `${NAME:-default}`; write `$${` for the characters themselves";
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded += before;
        if before.ends_with('$') {
            expanded.push('{');
            text = after;
            continue;
        }
        let (inside, rest) = after.split_once('}').ok_or(SHAPE)?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(a, b)| (a, Some(b)));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(SHAPE.to_owned());
        }
        let value = environment(name).filter(|value| !value.is_empty() || default.is_none());
        let unset = || format!("the environment variable {name} is not set");
        expanded += value.as_deref().or(default).ok_or_else(unset)?;
        text = rest;
    }
    Ok(expanded + text)
}

/// A TOML string that reads back as `text`, with nothing taken from the environment.
pub fn quote(text: &str) -> String {
    toml::Value::from(text.replace("${", "$${")).to_string()
}

/// The choice that `text` names, in any letter case.
pub fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    if let Some((_, choice)) = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        return Ok(*choice);
    }
    let names = || choices.iter().map(|(name, _)| *name);
    let guess = schema::nearest(text, names()).map(|name| format!("; did you mean `{name}`?"));
    let advice = guess.unwrap_or_else(|| paste_hint(text).to_owned());
    Err(format!("expected one of {}{advice}", names().collect::<Vec<_>>().join(", ")))
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    // In lower case, since humantime would take "5M" for five months.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err("a duration is at most a year"),
        Err(_) => Err(r#"expected a duration with its unit, such as "500ms", "10s" or "5m""#),
    }
}

pub fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| *time >= Duration::from_millis(1)).ok_or(r#"the least is "1ms""#)
}

pub fn size(text: &str) -> Result<usize, &'static str> {
    // A bare 256 hardly means bytes, but nothing says which unit it does mean.
    let lacks_unit = text.parse::<u64>().is_ok_and(|bytes| bytes < 1024);
    match text.parse() {
        Ok(ByteSize(bytes @ 1..=bytesize::TIB)) if !lacks_unit => Ok(bytes.try_into().unwrap_or(usize::MAX)),
        _ => Err(r#"expected a size with its unit, such as "64KiB" or "512MiB", up to "1TiB""#),
    }
}

/// An address to listen on. A name would need the resolver, and could not be checked for loopback.
pub fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    const SHAPE: &str = r#"expected an IP address and a port up to 65535, such as "127.0.0.1:6380", "0.0.0.0:6380" or "[::1]:6380""#;
    let (host, port) = text.rsplit_once(':').unwrap_or(("localhost", text));
    let ip = match host.to_ascii_lowercase().as_str() {
        "localhost" => Ipv4Addr::LOCALHOST,
        "" | "*" => Ipv4Addr::UNSPECIFIED,
        _ => return text.parse().map_err(|_| SHAPE),
    };
    Ok(SocketAddr::new(IpAddr::V4(ip), port.parse().map_err(|_| SHAPE)?))
}

pub fn file_mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
    mode.ok_or(r#"expected permissions in octal, such as "0660""#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_filled_in_once() {
        let environment = |name: &str| match name {
            "A" => Some("${B}".to_owned()),
            "EMPTY" => Some(String::new()),
            _ => None,
        };
        let expand = |text| expand(text, &environment);
        assert_eq!(expand("x${A}y${EMPTY}").unwrap(), "x${B}y");
        assert_eq!(expand("${B:-1}${EMPTY:-2}").unwrap(), "12");
        assert_eq!(expand("$$ $A $${A} $$${A}").unwrap(), "$$ $A ${A} $${A}");
        assert!(expand("${B}").unwrap_err().contains("B is not set"));
        assert!(!expand("${s3cret!}").unwrap_err().contains("s3cret"));
    }

    #[test]
    fn durations_and_sizes_need_their_units() {
        assert_eq!(duration("1.5s"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("5M"), Ok(Duration::from_secs(300)));
        assert_eq!(duration("2 seconds"), Ok(Duration::from_secs(2)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        assert!(["10", "-1s", "", "9999999999999y"].iter().all(|text| duration(text).is_err()));
        assert_eq!((size("1 kib"), size("1MB"), size("4096")), (Ok(1024), Ok(1_000_000), Ok(4096)));
        assert!(["256", "0B", "-1MiB", "1,5MiB", "99999PiB"].iter().all(|text| size(text).is_err()));
    }
}
