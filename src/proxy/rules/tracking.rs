//! What a client has asked for with `CLIENT TRACKING`. The checks and their wording are Redis's.

use super::reply::{self, Reply};
use crate::resp::{Args, Protocol, integer, write};

/// Each prefix is compared with the others, and with every key that changes.
const MAX_PREFIXES: usize = 1024;

/// The default is tracking that is off.
#[derive(Clone, Default)]
pub struct TrackingOptions {
    pub is_on: bool,
    pub bcast: bool,
    optin: bool,
    optout: bool,
    pub noloop: bool,
    /// The id of the client that gets the invalidations.
    pub redirect: Option<u64>,
    pub is_redirect_broken: bool,
    /// Sorted. Under `BCAST` there is at least one, which may be empty.
    pub prefixes: Vec<Box<[u8]>>,
    /// `CLIENT CACHING` has made an exception of the next command or transaction.
    pub caching: bool,
}

impl TrackingOptions {
    /// The options after a `CLIENT TRACKING`. `exists` tells whether a client has that id.
    pub fn changed_by(&self, args: Args, exists: impl Fn(u64) -> bool) -> Result<Self, Reply> {
        let (mut next, mut words) = (Self::default(), args.from(3));
        while let Some(word) = words.next() {
            match &word.to_ascii_lowercase()[..] {
                b"bcast" => next.bcast = true,
                b"optin" => next.optin = true,
                b"optout" => next.optout = true,
                b"noloop" => next.noloop = true,
                b"prefix" => next.prefixes.push(words.next().ok_or(reply::SYNTAX)?.into()),
                b"redirect" => {
                    let id = words.next().ok_or(reply::SYNTAX)?;
                    if next.redirect.is_some() {
                        return Err(reply::error("ERR A client can only redirect to a single other client"));
                    }
                    let id = integer(id).ok_or(reply::NOT_AN_INTEGER)?.cast_unsigned();
                    if !exists(id) {
                        return Err(reply::error("ERR The client ID you want redirect to does not exist"));
                    }
                    next.redirect = Some(id);
                }
                _ => return Err(reply::SYNTAX),
            }
        }
        if args.is(2, "off") {
            return Ok(Self::default());
        } else if !args.is(2, "on") {
            return Err(reply::SYNTAX);
        }
        self.check_modes(&next).map_err(reply::error)?;
        self.check_prefixes(&next.prefixes)?;
        if next.bcast && next.prefixes.is_empty() {
            next.prefixes.push(Box::default());
        }
        next.prefixes.extend_from_slice(&self.prefixes);
        next.prefixes.sort();
        next.prefixes.dedup();
        Ok(Self { is_on: true, caching: self.caching, ..next })
    }

    fn check_modes(&self, next: &Self) -> Result<(), String> {
        let switch = |what| {
            format!(
                "ERR You can't switch {what} before disabling tracking for this client, and then re-enabling \
                 it with a different mode."
            )
        };
        Err(if !next.bcast && !next.prefixes.is_empty() {
            "ERR PREFIX option requires BCAST mode to be enabled".to_owned()
        } else if self.is_on && self.bcast != next.bcast {
            switch("BCAST mode on/off")
        } else if next.bcast && (next.optin || next.optout) {
            "ERR OPTIN and OPTOUT are not compatible with BCAST".to_owned()
        } else if next.optin && next.optout {
            "ERR You can't specify both OPTIN mode and OPTOUT mode".to_owned()
        } else if (next.optin && self.optout) || (next.optout && self.optin) {
            switch("OPTIN/OPTOUT mode")
        } else if self.prefixes.len() + next.prefixes.len() > MAX_PREFIXES {
            format!("ERR keyway tracks at most {MAX_PREFIXES} prefixes for one client")
        } else {
            return Ok(());
        })
    }

    fn check_prefixes(&self, added: &[Box<[u8]>]) -> Result<(), Reply> {
        for (position, prefix) in added.iter().enumerate() {
            let rivals = [("an existing", &self.prefixes[..]), ("another provided", &added[position + 1..])];
            for (which, others) in rivals {
                if let Some(other) =
                    others.iter().find(|own| own.starts_with(prefix) || prefix.starts_with(own))
                {
                    let [prefix, other] =
                        [prefix, other].map(|own| String::from_utf8_lossy(reply::quote(own, 1024)));
                    return Err(reply::error(format!(
                        "ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single \
                         client must not overlap."
                    )));
                }
            }
        }
        Ok(())
    }

    /// Whether a `CLIENT CACHING` is valid.
    pub fn check_caching(&self, args: Args) -> Result<(), Reply> {
        Err(reply::error(match (args.is(2, "yes"), args.is(2, "no")) {
            _ if !self.is_on => {
                "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT \
                 mode enabled"
            }
            (true, _) if !self.optin => {
                "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."
            }
            (_, true) if !self.optout => {
                "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."
            }
            (false, false) => return Err(reply::SYNTAX),
            _ => return Ok(()),
        }))
    }

    /// Whether the client may cache what it reads next.
    #[inline]
    pub fn covers_next(&self) -> bool {
        self.is_on && if self.caching { !self.optout } else { !self.optin }
    }

    pub fn memory(&self) -> usize {
        self.prefixes.iter().map(|prefix| prefix.len()).sum()
    }

    /// As `CLIENT GETREDIR` answers.
    pub fn redirection(&self) -> i64 {
        if self.is_on { self.redirect.unwrap_or(0).cast_signed() } else { -1 }
    }

    /// The reply to `CLIENT TRACKINGINFO`.
    pub fn describe(&self, protocol: Protocol) -> Reply {
        let flags = [
            (self.is_on, "on"),
            (!self.is_on, "off"),
            (self.bcast, "bcast"),
            (self.optin, "optin"),
            (self.optin && self.caching, "caching-yes"),
            (self.optout, "optout"),
            (self.optout && self.caching, "caching-no"),
            (self.noloop, "noloop"),
            (self.is_redirect_broken, "broken_redirect"),
        ];
        let flags: Vec<_> = flags.into_iter().filter_map(|(is_set, name)| is_set.then_some(name)).collect();
        reply::build(|out| {
            write::map(out, protocol, 3);
            write::bulk(out, "flags");
            write::set(out, protocol, flags.len());
            flags.iter().for_each(|flag| write::bulk(out, flag));
            write::bulk(out, "redirect");
            write::integer(out, self.redirection());
            write::bulk(out, "prefixes");
            write::command(out, &self.prefixes);
        })
    }
}
