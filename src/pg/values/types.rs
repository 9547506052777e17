//! How the values of a SQL type become core values, and back.

use super::numeric;
use crate::pg::calls::{self, TypeCode};
use crate::pg::errors::guard::check_stack;
use cardest_core::util::hash::hash_integer;
use cardest_core::value::{Kind, MAX_VALUE_BYTES, Value, float_to_ordered, ordered_to_float};
use pgrx::pg_sys::{self, Datum, Oid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    /// A signed integer of this many bytes.
    Signed(u32),
    /// Any other type that is passed by value in this many bytes.
    Unsigned(u32),
    Float4,
    Float8,
    Varlena,
    Fixed(usize),
}

/// Types whose equal values hash alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Family(pub Oid, pub Oid);

#[derive(Clone, Copy, Debug)]
pub struct ValueType {
    /// The type, or the base type of a domain.
    pub base: Oid,
    pub collation: Oid,
    pub kind: Kind,
    form: Form,
}

impl ValueType {
    /// `None` for the pseudo-types that no table stores.
    pub fn new(type_oid: Oid, collation: Oid) -> Option<Self> {
        let (kind, form) = match type_oid {
            pg_sys::INT2OID => (Kind::Integer, Form::Signed(2)),
            pg_sys::INT4OID | pg_sys::DATEOID => (Kind::Integer, Form::Signed(4)),
            pg_sys::INT8OID
            | pg_sys::TIMESTAMPOID
            | pg_sys::TIMESTAMPTZOID
            | pg_sys::TIMEOID
            | pg_sys::MONEYOID => (Kind::Integer, Form::Signed(8)),
            pg_sys::BOOLOID => (Kind::Integer, Form::Unsigned(1)),
            pg_sys::OIDOID => (Kind::Integer, Form::Unsigned(4)),
            pg_sys::FLOAT4OID => (Kind::Float, Form::Float4),
            pg_sys::FLOAT8OID => (Kind::Float, Form::Float8),
            pg_sys::NUMERICOID => (Kind::Decimal, Form::Varlena),
            pg_sys::BYTEAOID => (Kind::Text, Form::Varlena),
            pg_sys::UUIDOID => (Kind::Text, Form::Fixed(16)),
            pg_sys::TEXTOID | pg_sys::VARCHAROID if is_deterministic(collation) => {
                (Kind::Text, Form::Varlena)
            }
            _ => {
                let (mut length, mut by_value) = (0, false);
                // SAFETY: catalog lookups of a type that a column or an expression has.
                let base = unsafe {
                    pg_sys::get_typlenbyval(type_oid, &mut length, &mut by_value);
                    pg_sys::getBaseType(type_oid)
                };
                match length {
                    _ if base != type_oid => return Self::new(base, collation),
                    1.. if by_value => (Kind::Opaque, Form::Unsigned(length as u32)),
                    1.. => (Kind::Opaque, Form::Fixed(length as usize)),
                    -1 => (Kind::Opaque, Form::Varlena),
                    _ => return None,
                }
            }
        };
        Some(Self { base: type_oid, collation, kind, form })
    }

    pub fn family(&self) -> Family {
        let base = match self.base {
            pg_sys::INT2OID | pg_sys::INT4OID => pg_sys::INT8OID,
            pg_sys::FLOAT4OID => pg_sys::FLOAT8OID,
            pg_sys::VARCHAROID => pg_sys::TEXTOID,
            base => base,
        };
        Family(base, if is_deterministic(self.collation) { Oid::INVALID } else { self.collation })
    }

    /// The operator family that orders the type, and whose equality its hash follows.
    pub fn btree_family(&self) -> Oid {
        // SAFETY: type cache entries live as long as the process.
        unsafe { (*pg_sys::lookup_type_cache(self.base, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32)).btree_opf }
    }

    pub(in crate::pg) fn hash_function(&self) -> Option<*mut pg_sys::FmgrInfo> {
        // SAFETY: as in `btree_family`.
        unsafe {
            let entry =
                pg_sys::lookup_type_cache(self.base, pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO as i32);
            ((*entry).hash_extended_proc_finfo.fn_oid != Oid::INVALID)
                .then_some(&raw mut (*entry).hash_extended_proc_finfo)
        }
    }

    pub(in crate::pg) fn is_signed(&self) -> bool {
        matches!(self.form, Form::Signed(_))
    }

    /// Whether only chance gives two values one hash. The server hashes arrays and jsonb without their shape.
    pub fn has_telling_hash(&self) -> bool {
        fn is_telling(type_oid: Oid) -> bool {
            // SAFETY: catalog lookups of a type that a column or an expression has.
            let (base, is_array) = unsafe {
                let base = pg_sys::getBaseType(type_oid);
                (base, pg_sys::get_element_type(base) != Oid::INVALID)
            };
            check_stack();
            let elements = || TypeCode::of(base).map(|code| code.elements);
            !is_array
                && base != pg_sys::JSONBOID
                && elements().is_some_and(|all| all.into_iter().all(is_telling))
        }
        self.kind != Kind::Opaque || is_telling(self.base)
    }

    pub fn is_hashable(&self) -> bool {
        self.kind != Kind::Opaque || self.hash_function().is_some()
    }

    #[inline]
    pub fn hash(&self, value: Value) -> Option<u64> {
        match (self.kind, value) {
            (Kind::Decimal, Value::Bytes(bytes)) => Some(numeric::hash(bytes)),
            (Kind::Opaque, Value::Bytes(bytes)) => self.hash_opaque(bytes),
            _ => value.native_hash(),
        }
    }

    fn hash_opaque(&self, bytes: &[u8]) -> Option<u64> {
        if self.base == pg_sys::BPCHAROID && is_deterministic(self.collation) {
            let length = bytes.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
            return Value::Bytes(&bytes[..length]).native_hash();
        }
        let mut buffer = DatumBuffer::default();
        let datum = self.datum(Value::Bytes(bytes), &mut buffer)?;
        // SAFETY: a value of the type.
        Some(hash_integer(unsafe { calls::hash(self, datum) }? as i64))
    }

    #[inline]
    pub fn position(&self, value: Value) -> Option<f64> {
        match (self.kind, value) {
            (Kind::Decimal, Value::Bytes(bytes)) => Some(numeric::position(bytes)),
            (Kind::Opaque, _) => self.hash(value).map(|hash| hash as f64),
            _ => value.native_position(self.kind),
        }
    }

    /// # Safety
    /// `datum` is a value of this type that outlives the result.
    #[inline]
    pub(in crate::pg) unsafe fn value<'a>(&self, datum: Datum, scratch: &'a mut Vec<u8>) -> Value<'a> {
        let bits = datum.value() as u64;
        match self.form {
            Form::Signed(bytes) => Value::Integer((bits << (64 - 8 * bytes)) as i64 >> (64 - 8 * bytes)),
            Form::Unsigned(bytes) => {
                let bits = bits & u64::MAX >> (64 - 8 * bytes);
                if self.kind == Kind::Integer {
                    return Value::Integer(bits as i64);
                }
                scratch.clear();
                scratch.extend(bits.to_le_bytes());
                Value::Bytes(scratch)
            }
            Form::Float4 => Value::Integer(float_to_ordered(f32::from_bits(bits as u32).into())),
            Form::Float8 => Value::Integer(float_to_ordered(f64::from_bits(bits))),
            Form::Fixed(length) => {
                // SAFETY: the caller's promise.
                capped(unsafe { std::slice::from_raw_parts(datum.cast_mut_ptr(), length) })
            }
            // SAFETY: the caller's promise.
            Form::Varlena => unsafe { varlena_value(datum, scratch) },
        }
    }

    /// A datum that is valid until `buffer` is next used. `None` for NULL and for a value of another shape.
    pub(in crate::pg) fn datum(&self, value: Value, buffer: &mut DatumBuffer) -> Option<Datum> {
        Some(match (self.form, value) {
            (Form::Signed(_) | Form::Unsigned(_), Value::Integer(value)) => Datum::from(value),
            (Form::Unsigned(_), Value::Bytes(bytes)) => {
                Datum::from(u64::from_le_bytes(bytes.try_into().ok()?))
            }
            (Form::Float4, Value::Integer(ordered)) => {
                Datum::from((ordered_to_float(ordered) as f32).to_bits())
            }
            (Form::Float8, Value::Integer(ordered)) => Datum::from(ordered_to_float(ordered).to_bits()),
            (Form::Fixed(length), Value::Bytes(bytes)) if bytes.len() == length => buffer.fill(&[], bytes)?,
            (Form::Varlena, Value::Bytes(bytes)) => {
                let size = (bytes.len() + pg_sys::VARHDRSZ) as u32;
                buffer.fill(
                    &(if cfg!(target_endian = "little") { size << 2 } else { size }).to_ne_bytes(),
                    bytes,
                )?
            }
            _ => return None,
        })
    }
}

#[inline]
fn capped(bytes: &[u8]) -> Value<'_> {
    if bytes.len() > MAX_VALUE_BYTES { Value::Omitted } else { Value::Bytes(bytes) }
}

/// # Safety
/// `datum` is a varlena that outlives the result.
#[inline]
unsafe fn varlena_value(datum: Datum, scratch: &mut Vec<u8>) -> Value<'_> {
    use pgrx::varlena::{varatt_is_1b_e, varatt_is_4b_c, varlena_to_byte_slice};
    let varlena = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the header tells the form. A wide value is never fetched, and a fetched one is a new copy.
    unsafe {
        if !varatt_is_1b_e(varlena) && !varatt_is_4b_c(varlena) {
            return capped(varlena_to_byte_slice(varlena));
        }
        if pg_sys::toast_raw_datum_size(datum) > MAX_VALUE_BYTES + pg_sys::VARHDRSZ {
            return Value::Omitted;
        }
        let plain = pg_sys::detoast_attr(varlena);
        scratch.clear();
        scratch.extend(varlena_to_byte_slice(plain));
        pg_sys::pfree(plain.cast());
        Value::Bytes(scratch)
    }
}

/// Aligned memory for one datum.
#[derive(Clone, Default)]
pub(in crate::pg) struct DatumBuffer(Vec<u64>);

impl DatumBuffer {
    /// `None` if the content is from a file that has failed.
    fn fill(&mut self, header: &[u8], content: &[u8]) -> Option<Datum> {
        self.0.resize((header.len() + content.len()).div_ceil(8), 0);
        let start = self.0.as_mut_ptr().cast::<u8>();
        // SAFETY: the vector was just made large enough for both.
        unsafe {
            start.copy_from_nonoverlapping(header.as_ptr(), header.len());
            start.add(header.len()).copy_from_nonoverlapping(content.as_ptr(), content.len());
        }
        (!crate::pg::storage::mapping::is_lost(content)).then(|| Datum::from(start))
    }
}

fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: a catalog lookup of a collation in use. The database's own is always deterministic.
    matches!(collation, Oid::INVALID | pg_sys::DEFAULT_COLLATION_OID)
        || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}
