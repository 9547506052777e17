//! Reads the on-disk form of `numeric`, which is fixed by `pg_upgrade`, without a call for each value.

use cardest_core::util::hash::{combine, hash_bytes, hash_integer};
use std::cmp::Ordering;

/// A value is `digits`, in base 10,000 without zeros at either end, the first of them times 10,000^weight.
struct Digits<'a> {
    is_negative: bool,
    weight: i32,
    digits: &'a [u8],
}

impl Digits<'_> {
    fn values(&self) -> impl ExactSizeIterator<Item = i16> {
        self.digits.as_chunks().0.iter().map(|digit| i16::from_ne_bytes(*digit))
    }
}

/// The digits, or the position of NaN or an infinity.
fn split(bytes: &[u8]) -> Result<Digits<'_>, f64> {
    let (header, rest) = bytes.split_first_chunk().ok_or(0.0)?;
    let header = u16::from_ne_bytes(*header);
    match header >> 14 {
        0b11 => Err(if header == 0xf000 { f64::NEG_INFINITY } else { f64::INFINITY }),
        0b10 => Ok(Digits {
            is_negative: header & 0x2000 != 0,
            weight: i32::from((header << 9) as i16 >> 9),
            digits: rest,
        }),
        sign => {
            let (weight, digits) = rest.split_first_chunk().ok_or(0.0)?;
            Ok(Digits { is_negative: sign == 1, weight: i16::from_ne_bytes(*weight).into(), digits })
        }
    }
}

/// The nearest float, to within a rounding error. NaN sorts last.
pub fn position(bytes: &[u8]) -> f64 {
    const SIGNIFICANT_DIGITS: usize = 5;
    let number = match split(bytes) {
        Ok(number) => number,
        Err(special) => return special,
    };
    let digits = number.digits.as_chunks().0;
    let digits = &digits[..digits.len().min(SIGNIFICANT_DIGITS)];
    let mantissa = digits.iter().fold(0.0, |sum, digit| sum * 1e4 + f64::from(i16::from_ne_bytes(*digit)));
    let exponent = number.weight + 1 - digits.len() as i32;
    let magnitude =
        if exponent < 0 { mantissa / 1e4f64.powi(-exponent) } else { mantissa * 1e4f64.powi(exponent) };
    if number.is_negative { -magnitude } else { magnitude }
}

/// Whether `position` rounds the value correctly, and no other such value to the same float.
pub fn has_own_position(bytes: &[u8]) -> bool {
    /// A float holds any 15 decimal digits, and powers of 10,000 up to the fifth exactly.
    const LIMITS: (f64, i32) = (1e15, 5);
    let Ok(number) = split(bytes) else { return rank(bytes) != NAN_RANK };
    let mantissa = number.values().fold(0.0, |sum, digit| sum * 1e4 + f64::from(digit));
    mantissa < LIMITS.0 && (number.weight + 1 - number.values().len() as i32).abs() <= LIMITS.1
}

const NAN_RANK: i8 = 3;

/// Orders minus infinity, the negative values, zero, the positive ones, infinity and NaN.
fn rank(bytes: &[u8]) -> i8 {
    match split(bytes) {
        Ok(Digits { digits: [], .. }) => 0,
        Ok(number) => 1 - 2 * i8::from(number.is_negative),
        Err(_) if bytes.starts_with(&0xc000u16.to_ne_bytes()) => NAN_RANK,
        Err(special) => 2 * special.signum() as i8,
    }
}

/// Exactly the order of the type's own operators.
pub fn compare(a: &[u8], b: &[u8]) -> Ordering {
    rank(a).cmp(&rank(b)).then_with(|| match (split(a), split(b)) {
        (Ok(a), Ok(b)) if !a.digits.is_empty() => {
            let magnitudes = a.weight.cmp(&b.weight).then_with(|| a.values().cmp(b.values()));
            if a.is_negative { magnitudes.reverse() } else { magnitudes }
        }
        _ => Ordering::Equal,
    })
}

/// Equal values hash alike whatever their scale.
pub fn hash(bytes: &[u8]) -> u64 {
    match split(bytes) {
        Ok(Digits { digits: [], .. }) => hash_integer(0),
        Ok(number) => combine(
            hash_bytes(number.digits),
            hash_integer(i64::from(number.weight * 2 + i32::from(number.is_negative))),
        ),
        Err(_) => hash_bytes(bytes),
    }
}

/// The bytes of a `numeric` that has at least five digits of a finite number.
pub fn from_float(number: f64) -> Vec<u8> {
    // The server's cast prints and parses, which takes ten times as long.
    if (1.0..1e14).contains(&number.abs()) {
        const SHORT_WITH_FOUR_DECIMALS: u16 = 0x8000 | 4 << 7;
        let scaled = (number.abs() * 1e4).round() as u64;
        let weight = scaled.ilog(10_000) - 1;
        let header = SHORT_WITH_FOUR_DECIMALS | u16::from(number < 0.0) << 13 | weight as u16;
        let positions = (0..=weight + 1)
            .rev()
            .take_while(|&position| !scaled.is_multiple_of(10_000u64.saturating_pow(position + 1)));
        let digits = positions.map(|position| (scaled / 10_000u64.pow(position) % 10_000) as u16);
        return [header].into_iter().chain(digits).flat_map(u16::to_ne_bytes).collect();
    }
    // SAFETY: the server's own cast, whose result is a new plain varlena.
    unsafe {
        let converted = pgrx::direct_function_call_as_datum(
            pgrx::pg_sys::float8_numeric,
            &[Some(number.to_bits().into())],
        );
        converted.map_or_else(Vec::new, |datum| {
            pgrx::varlena::varlena_to_byte_slice(datum.cast_mut_ptr()).to_vec()
        })
    }
}
