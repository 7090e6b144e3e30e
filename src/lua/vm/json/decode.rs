//! `cjson.decode`.

use mlua::{Lua, Table, Value};

use super::{ARRAY_MARK, MAX_DEPTH, Setting, Settings};
use crate::lua::vm::convert::until_nul;
use crate::lua::vm::native::{Outcome, fail};

pub fn decode(lua: &Lua, settings: &Settings, text: &[u8]) -> Outcome<Value> {
    if let [0, _, ..] | [_, 0, ..] = text {
        return fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let mut decoder = Decoder { lua, settings, text: until_nul(text), at: 0, start: 0 };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => decoder.unexpected("the end", &other),
    }
}

enum Token {
    Punctuation(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    lua: &'a Lua,
    settings: &'a Settings,
    text: &'a [u8],
    at: usize,
    /// Where an error about the last token points.
    start: usize,
}

impl Decoder<'_> {
    fn value(&mut self, token: Token, depth: i64) -> Outcome<Value> {
        let close = match token {
            Token::Scalar(value) => return Ok(value),
            Token::Punctuation(b'[') => b']',
            Token::Punctuation(b'{') => b'}',
            other => return self.unexpected("value", &other),
        };
        let depth = depth + 1;
        if depth > self.settings.get(Setting::DecodeDepth).min(MAX_DEPTH) {
            return fail(format!("Found too many nested data structures ({depth}) at character {}", self.at));
        }
        let table = self.lua.create_table()?;
        if close == b']' && self.settings.get(Setting::MarkArrays) == 1 {
            table.set_metatable(Some(self.lua.create_table_from([(ARRAY_MARK, true)])?))?;
        }
        for index in 1.. {
            match self.token()? {
                Token::Punctuation(byte) if byte == close && index == 1 => break,
                token if close == b']' => table.raw_seti(index, self.value(token, depth)?)?,
                token => self.field(&table, token, depth)?,
            }
            match self.token()? {
                Token::Punctuation(b',') => {}
                Token::Punctuation(byte) if byte == close => break,
                other if close == b']' => return self.unexpected("comma or array end", &other),
                other => return self.unexpected("comma or object end", &other),
            }
        }
        Ok(Value::Table(table))
    }

    fn field(&mut self, object: &Table, first: Token, depth: i64) -> Outcome<()> {
        let Token::Scalar(Value::String(name)) = first else {
            return self.unexpected("object key string", &first);
        };
        match self.token()? {
            Token::Punctuation(b':') => {}
            other => return self.unexpected("colon", &other),
        }
        let token = self.token()?;
        Ok(object.raw_set(name, self.value(token, depth)?)?)
    }

    fn unexpected<T>(&self, expected: &str, token: &Token) -> Outcome<T> {
        let found = match token {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        fail(format!("Expected {expected} but found {found} at character {}", self.start + 1))
    }

    fn token(&mut self) -> Outcome<Token> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.start = self.at;
        let rest = &self.text[self.at..];
        let (length, token) = match rest {
            [] => (0, Token::End),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Punctuation(*byte)),
            [b'"', ..] => return self.string(),
            _ if rest.starts_with(b"true") => (4, Token::Scalar(Value::Boolean(true))),
            _ if rest.starts_with(b"false") => (5, Token::Scalar(Value::Boolean(false))),
            _ if rest.starts_with(b"null") => (4, Token::Scalar(Value::NULL)),
            _ => self.number(rest)?,
        };
        self.at += length;
        Ok(token)
    }

    fn number(&self, rest: &[u8]) -> Outcome<(usize, Token)> {
        let is_refused = is_beyond_json(rest) && self.settings.get(Setting::DecodeInvalid) == 0;
        match rest {
            [b'-' | b'0'..=b'9', ..] if is_refused => return Ok((0, Token::Invalid("invalid number"))),
            [b'-' | b'0'..=b'9', ..] => {}
            _ if is_refused || !is_beyond_json(rest) => return Ok((0, Token::Invalid("invalid token"))),
            _ => {}
        }
        // The longest start that C's `strtod` reads, which is what Lua's `tonumber` calls.
        let most =
            rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        for length in (1..=most).rev() {
            let number = match String::from_utf8_lossy(&rest[..length]).parse() {
                Ok(number) => Some(number),
                Err(_) => self.lua.coerce_number(Value::String(self.lua.create_string(&rest[..length])?))?,
            };
            if let Some(number) = number {
                return Ok((length, Token::Scalar(Value::Number(number))));
            }
        }
        Ok((0, Token::Invalid("invalid number")))
    }

    fn string(&mut self) -> Outcome<Token> {
        let mut bytes = Vec::new();
        self.at += 1;
        loop {
            let rest = &self.text[self.at..];
            let plain = memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len());
            bytes.extend_from_slice(&rest[..plain]);
            self.at += plain;
            let (length, problem) = match &rest[plain..] {
                [] => (0, "unexpected end of string"),
                [b'"', ..] => break,
                // The first half of a surrogate pair.
                [_, b'u', b'd' | b'D', b'8' | b'9' | b'a' | b'b' | b'A' | b'B', ..] => {
                    (12, "invalid unicode escape code")
                }
                [_, b'u', ..] => (6, "invalid unicode escape code"),
                _ => (2, "invalid escape code"),
            };
            let quoted = rest[plain..].get(..length).map(|escape| [b"\"", escape, b"\""].concat());
            let Some(character) = quoted.and_then(|quoted| serde_json::from_slice::<char>(&quoted).ok())
            else {
                self.start = self.at;
                return Ok(Token::Invalid(problem));
            };
            bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.at += length;
        }
        self.at += 1;
        Ok(Token::Scalar(Value::String(self.lua.create_string(bytes)?)))
    }
}

/// Whether `text` starts with a plus, a leading zero, a hexadecimal number, infinity or NaN.
fn is_beyond_json(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        [a, b, c, ..] if [b"inf", b"nan"].iter().any(|word| [*a, *b, *c].eq_ignore_ascii_case(*word)) => true,
        _ => text.starts_with(b"+"),
    }
}
