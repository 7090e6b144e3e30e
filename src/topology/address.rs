//! Where a node listens.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A host name or IP address with a port, as the operator wrote it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    /// Without brackets around an IPv6 address.
    pub host: String,
    pub port: u16,
}

impl FromStr for Address {
    type Err = &'static str;

    // The errors never quote the input, since a URL may hold a password.
    fn from_str(text: &str) -> Result<Address, Self::Err> {
        const SHAPE: &str = r#"expected "host:port", "[::1]:port" or "redis://host:port""#;
        let text = text.trim();
        if text.contains('@') {
            return Err("an address takes no user or password; set them under [backend]");
        }
        let (rest, default_port) = match text.split_once("://") {
            None => (text, None),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("redis") => {
                (rest.strip_suffix("/0").unwrap_or(rest).trim_end_matches('/'), Some("6379"))
            }
            Some(_) => return Err("only redis:// URLs are read; TLS is set under [backend.tls]"),
        };
        if rest.contains('/') {
            return Err("an address takes no path or database; set `db` under [backend]");
        }
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some(parts) => parts,
            None => (rest, default_port.ok_or(SHAPE)?),
        };
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(ip) => ip.parse::<std::net::Ipv6Addr>().map_err(|_| SHAPE)?.to_string(),
            None if !host.is_empty() && host.bytes().all(is_name) => host.to_ascii_lowercase(),
            None => return Err(SHAPE),
        };
        let port = port.parse().ok().filter(|&port| port != 0).ok_or("a port runs from 1 to 65535")?;
        Ok(Address { host, port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Address {
        Address { host: socket.ip().to_canonical().to_string(), port: socket.port() }
    }
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Address, Self::Error> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> String {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn names_ips_and_urls_are_read() {
        for (text, expected) in [
            ("Cache-1.prod:7000", "cache-1.prod:7000"),
            ("[0::1]:7000", "[::1]:7000"),
            ("redis://cache", "cache:6379"),
            ("redis://[::1]/0", "[::1]:6379"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), expected);
        }
    }

    #[test]
    fn anything_else_is_refused_without_being_quoted() {
        for text in ["cache", "::1:7000", ":7000", "a b:1", "a:0", "redis://a/3", "redis://:s3cret@a"] {
            assert!(!text.parse::<Address>().unwrap_err().contains("s3cret"));
        }
    }
}
