//! Where a script on Valkey hears other words than on Redis.

/// The nodes' version of Valkey as `0x00MMmmpp`, or 0 if any of them is a Redis.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Valkey(pub u32);

const REWORDED: [(&str, &str); 7] = [
    ("Redis is busy", "Valkey is busy"),
    (" Please use EVAL.", ""),
    ("this redis lib call", "this call"),
    ("Lua redis lib command", "Command"),
    ("This Redis command", "This Valkey command"),
    ("Redis command", "command"),
    ("redis.", "server."),
];

impl Valkey {
    /// Takes one of Redis's own errors, which quotes nothing of a script's.
    pub fn word(self, error: &str) -> String {
        let change = REWORDED.iter().find(|(redis, _)| self.0 >= 0x08_00_00 && error.contains(redis));
        change.map_or_else(|| error.to_owned(), |(redis, valkey)| error.replace(redis, valkey))
    }

    /// Whether a script's first line names one of several engines, in any case.
    pub fn has_engines(self) -> bool {
        self.0 >= 0x09_00_00
    }

    /// Whether Lua is a module. Its errors then name no script, and an unknown subcommand gets a client's error.
    pub fn has_lua_module(self) -> bool {
        self.0 >= 0x09_01_00
    }
}
