//! The ways in which a test may spell a request.

/// A request whose arguments have different types: `cmd!["SET", key, 7]`.
macro_rules! cmd {
    ($($arg:expr),+ $(,)?) => {
        Vec::from([$($crate::support::Arg::to_arg(&$arg)),+])
    };
}
pub(crate) use cmd;

pub trait Arg {
    fn to_arg(&self) -> Vec<u8>;
}

macro_rules! displayed_args {
    ($($kind:ty),+) => {$(
        impl Arg for $kind {
            fn to_arg(&self) -> Vec<u8> {
                self.to_string().into_bytes()
            }
        }
    )+};
}
displayed_args!(str, String, i32, i64, u16, u32, u64, u128, usize, f64);

impl Arg for [u8] {
    fn to_arg(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl Arg for Vec<u8> {
    fn to_arg(&self) -> Vec<u8> {
        self.clone()
    }
}

impl<const N: usize> Arg for [u8; N] {
    fn to_arg(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<T: Arg + ?Sized> Arg for &T {
    fn to_arg(&self) -> Vec<u8> {
        (**self).to_arg()
    }
}

/// A list of arguments, or a line that is split at the spaces outside double quotes.
pub trait Request {
    fn args(&self) -> Vec<Vec<u8>>;

    fn encode(&self) -> Vec<u8> {
        let args = self.args();
        let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
        for arg in args {
            bytes.extend_from_slice(format!("${}\r\n", arg.len()).as_bytes());
            bytes.extend_from_slice(&arg);
            bytes.extend_from_slice(b"\r\n");
        }
        bytes
    }

    /// For the message of a failed test.
    fn describe(&self) -> String {
        let shown = |arg: &Vec<u8>| arg[..arg.len().min(120)].escape_ascii().to_string();
        self.args().iter().take(24).map(shown).collect::<Vec<_>>().join(" ")
    }
}

impl Request for str {
    fn args(&self) -> Vec<Vec<u8>> {
        let words = self.split('"').enumerate().flat_map(|(index, part)| match index % 2 {
            0 => part.split_whitespace().collect(),
            _ => vec![part],
        });
        words.map(Arg::to_arg).collect()
    }
}

impl Request for String {
    fn args(&self) -> Vec<Vec<u8>> {
        self.as_str().args()
    }
}

impl<T: Arg> Request for [T] {
    fn args(&self) -> Vec<Vec<u8>> {
        self.iter().map(Arg::to_arg).collect()
    }
}

impl<T: Arg> Request for Vec<T> {
    fn args(&self) -> Vec<Vec<u8>> {
        self.as_slice().args()
    }
}

impl<T: Arg, const N: usize> Request for [T; N] {
    fn args(&self) -> Vec<Vec<u8>> {
        self.as_slice().args()
    }
}

impl<T: Request + ?Sized> Request for &T {
    fn args(&self) -> Vec<Vec<u8>> {
        (**self).args()
    }
}

/// A key's slot by the Redis Cluster specification.
pub fn slot_of(key: impl AsRef<[u8]>) -> u16 {
    let key = key.as_ref();
    let tag = || {
        let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
    };
    const CRC16: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);
    CRC16.checksum(tag().unwrap_or(key)) % 16_384
}
