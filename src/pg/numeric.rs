//! Reads the on-disk form of `numeric`, which is fixed by `pg_upgrade`, without a call for each value.

use cardest_core::util::hash::{combine, hash_bytes, hash_integer};

/// A value is `digits`, in base 10,000 without zeros at either end, the first of them times 10,000^weight.
struct Parts<'a> {
    is_negative: bool,
    weight: i32,
    digits: &'a [u8],
}

/// The parts, or the position of NaN or an infinity.
fn split(bytes: &[u8]) -> Result<Parts<'_>, f64> {
    let (header, rest) = bytes.split_first_chunk().ok_or(0.0)?;
    let header = u16::from_ne_bytes(*header);
    match header >> 14 {
        0b11 => Err(if header == 0xf000 { f64::NEG_INFINITY } else { f64::INFINITY }),
        0b10 => Ok(Parts {
            is_negative: header & 0x2000 != 0,
            weight: i32::from((header << 9) as i16 >> 9),
            digits: rest,
        }),
        sign => {
            let (weight, digits) = rest.split_first_chunk().ok_or(0.0)?;
            Ok(Parts { is_negative: sign == 1, weight: i16::from_ne_bytes(*weight).into(), digits })
        }
    }
}

/// The nearest float, to within a rounding error. NaN sorts last.
pub fn position(bytes: &[u8]) -> f64 {
    const SIGNIFICANT_DIGITS: usize = 5;
    let parts = match split(bytes) {
        Ok(parts) => parts,
        Err(special) => return special,
    };
    let digits = parts.digits.as_chunks().0;
    let digits = &digits[..digits.len().min(SIGNIFICANT_DIGITS)];
    let mantissa = digits.iter().fold(0.0, |sum, digit| sum * 1e4 + f64::from(i16::from_ne_bytes(*digit)));
    let exponent = parts.weight + 1 - digits.len() as i32;
    let magnitude =
        if exponent < 0 { mantissa / 1e4f64.powi(-exponent) } else { mantissa * 1e4f64.powi(exponent) };
    if parts.is_negative { -magnitude } else { magnitude }
}

/// Equal values hash alike whatever their scale.
pub fn hash(bytes: &[u8]) -> u64 {
    match split(bytes) {
        Ok(Parts { digits: [], .. }) => hash_integer(0),
        Ok(parts) => combine(
            hash_bytes(parts.digits),
            hash_integer(i64::from(parts.weight * 2 + i32::from(parts.is_negative))),
        ),
        Err(_) => hash_bytes(bytes),
    }
}
