//! Numbers as Redis's C code converts and writes them.

/// From this version on, Redis writes the fewest digits that read back the same.
const SHORTEST_SINCE: u32 = 0x07_02_00;

/// C's cast to a 64-bit integer, as x86 does it.
pub fn truncate(number: f64) -> i64 {
    if (i64::MIN as f64..-(i64::MIN as f64)).contains(&number) { number as i64 } else { i64::MIN }
}

/// C's cast to an unsigned one.
pub fn truncate_unsigned(number: f64) -> u64 {
    match number {
        _ if number >= u64::MAX as f64 => 0,
        0.0.. => number as u64,
        _ => truncate(number) as u64,
    }
}

/// A number as an argument of a command, or as a reply of type double.
pub fn for_redis(number: f64, version: u32) -> String {
    if version < SHORTEST_SINCE || !number.is_finite() {
        return general(number, 17);
    }
    let scientific = format!("{number:e}");
    let (mantissa, exponent) = split(&scientific);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let zeros = exponent + 1 - digits;
    if number.fract() == 0.0 && number.abs() <= (i64::MAX / 2) as f64 {
        (number as i64).to_string()
    } else if (-6..=7).contains(&zeros) || (zeros < 0 && exponent.abs() < 4) {
        number.to_string()
    } else {
        format!("{mantissa}e{exponent:+}")
    }
}

/// C's `%.*g`.
pub fn general(number: f64, digits: usize) -> String {
    if number.is_nan() {
        return if number.is_sign_negative() { "-nan" } else { "nan" }.into();
    } else if number.is_infinite()
        || (number.fract() == 0.0 && number.abs() < 10f64.powi(digits.min(15) as i32))
    {
        return number.to_string();
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = split(&scientific);
    if (-4..digits as i32).contains(&exponent) {
        trim(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize)).into()
    } else {
        format!("{}e{exponent:+03}", trim(mantissa))
    }
}

fn split(scientific: &str) -> (&str, i32) {
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((scientific, "0"));
    (mantissa, exponent.parse().unwrap_or(0))
}

fn trim(decimal: &str) -> &str {
    if decimal.contains('.') { decimal.trim_end_matches('0').trim_end_matches('.') } else { decimal }
}
