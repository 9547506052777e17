//! Which code an expression or a type would run, and what the catalogs say about that code.

use super::expr::Expr;
use super::node::oids;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::{CStr, c_char, c_void};

/// The fixed OIDs of the languages `internal` and `c`.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

/// A function that is compiled into the server or a library, which only a superuser can declare.
pub struct CompiledFunction {
    /// Without its folder. Empty for the server itself.
    pub library: String,
    pub symbol: String,
    pub schema: String,
    pub name: String,
}

/// Whether the object came with the server. Such an OID never means anything else.
pub fn is_built_in(oid: Oid) -> bool {
    oid.to_u32() < pg_sys::FirstUnpinnedObjectId
}

impl CompiledFunction {
    /// `None` for any other language, and for a function that is volatile, returns a set, or changes the
    /// role or a setting.
    pub fn find(oid: Oid) -> Option<Self> {
        let cache = pg_sys::SysCacheIdentifier::PROCOID as i32;
        // SAFETY: a catalog lookup that tolerates any OID. The row is read before it is released.
        unsafe {
            let row = pg_sys::SearchSysCache1(cache, oid.into()).as_mut()?;
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
            let string = |text: *const c_char| {
                text.as_ref()
                    .map_or_else(String::new, |text| CStr::from_ptr(text).to_string_lossy().into_owned())
            };
            let row: *mut pg_sys::HeapTupleData = row;
            let attribute = |number: u32| {
                let mut is_null = false;
                let datum = pg_sys::SysCacheGetAttr(cache, row, number as i16, &mut is_null);
                (!is_null).then_some(datum)
            };
            let text = |number| {
                attribute(number)
                    .map_or_else(String::new, |datum| string(pg_sys::text_to_cstring(datum.cast_mut_ptr())))
            };
            let is_plain = COMPILED_LANGUAGES.contains(&form.prolang.to_u32())
                && form.provolatile as u8 != pg_sys::PROVOLATILE_VOLATILE
                && !form.proretset
                && !form.prosecdef
                && attribute(pg_sys::Anum_pg_proc_proconfig).is_none();
            let function = is_plain.then(|| Self {
                library: text(pg_sys::Anum_pg_proc_probin).rsplit('/').next().unwrap_or_default().to_owned(),
                symbol: text(pg_sys::Anum_pg_proc_prosrc),
                schema: string(pg_sys::get_namespace_name(form.pronamespace)),
                name: string(form.proname.data.as_ptr()),
            });
            pg_sys::ReleaseSysCache(row);
            function
        }
    }
}

/// How the values of a type are compared and hashed.
pub enum TypeCode {
    /// By these functions.
    Scalar(Vec<Oid>),
    /// By the server, which calls on the types that it holds, and for a range on these functions too.
    Container { elements: Vec<Oid>, functions: Vec<Oid> },
    /// It is not known before the value is, as for `record`.
    Unknown,
}

impl TypeCode {
    pub fn of(type_oid: Oid) -> Self {
        let container = |elements| Self::Container { elements, functions: Vec::new() };
        let defined =
            |functions: &[Oid]| functions.iter().copied().filter(|&oid| oid != Oid::INVALID).collect();
        // SAFETY: catalog lookups of an existing type. Type cache entries live as long as the process.
        unsafe {
            let base = pg_sys::getBaseType(type_oid);
            let entry = |flags: u32| &*pg_sys::lookup_type_cache(base, flags as i32);
            match (pg_sys::get_typtype(base) as u8, pg_sys::get_element_type(base)) {
                // A literal that is passed to a function of any type.
                _ if base == pg_sys::UNKNOWNOID => Self::Scalar(Vec::new()),
                (pg_sys::TYPTYPE_PSEUDO, _) => Self::Unknown,
                (pg_sys::TYPTYPE_MULTIRANGE, _) => container(vec![pg_sys::get_multirange_range(base)]),
                (pg_sys::TYPTYPE_RANGE, _) => {
                    let range = entry(pg_sys::TYPECACHE_RANGE_INFO);
                    let functions =
                        defined(&[range.rng_cmp_proc_finfo.fn_oid, range.rng_canonical_finfo.fn_oid]);
                    Self::Container { elements: vec![pg_sys::get_range_subtype(base)], functions }
                }
                (pg_sys::TYPTYPE_COMPOSITE, _) => {
                    let fields = PgTupleDesc::from_pg_is_copy(pg_sys::lookup_rowtype_tupdesc_copy(base, -1));
                    container(
                        fields
                            .iter()
                            .filter(|field| !field.attisdropped)
                            .map(|field| field.atttypid)
                            .collect(),
                    )
                }
                (_, Oid::INVALID) => {
                    let flags = pg_sys::TYPECACHE_EQ_OPR
                        | pg_sys::TYPECACHE_CMP_PROC
                        | pg_sys::TYPECACHE_HASH_PROC
                        | pg_sys::TYPECACHE_HASH_EXTENDED_PROC;
                    let own = entry(flags);
                    let equality = pg_sys::get_opcode(own.eq_opr);
                    Self::Scalar(defined(&[equality, own.cmp_proc, own.hash_proc, own.hash_extended_proc]))
                }
                // A user can give an array type an operator class of its own.
                (_, element) => {
                    let own = entry(pg_sys::TYPECACHE_CMP_PROC | pg_sys::TYPECACHE_HASH_EXTENDED_PROC);
                    Self::Container {
                        elements: vec![element],
                        functions: defined(&[own.cmp_proc, own.hash_extended_proc]),
                    }
                }
            }
        }
    }
}

/// What evaluating one node does, apart from evaluating its children.
pub struct NodeCode {
    pub functions: Vec<Oid>,
    /// Whether it compares values by their type's default order.
    pub compares: bool,
}

impl Expr {
    /// `None` for a kind of node that may run code which it does not name: a cast to a domain, a subquery,
    /// an aggregate, XML, and any that is not listed here.
    pub fn code(self) -> Option<NodeCode> {
        use NodeTag::*;
        unsafe extern "C-unwind" fn note(function: Oid, functions: *mut c_void) -> bool {
            // SAFETY: the vector that `code` passes.
            unsafe { (*functions.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let (node, mut functions) = (self.as_ptr(), Vec::new());
        // SAFETY: each tag names the struct.
        let is_listed = unsafe {
            match self.type_ {
                T_Var | T_Const | T_Param | T_BoolExpr | T_NullTest | T_BooleanTest | T_RelabelType
                | T_CollateExpr | T_CaseExpr | T_CaseTestExpr | T_CoalesceExpr | T_ArrayExpr
                | T_ArrayCoerceExpr | T_FieldSelect | T_SQLValueFunction | T_MinMaxExpr | T_FuncExpr
                | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_CoerceViaIO => true,
                T_ScalarArrayOpExpr => {
                    let call = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    functions.extend(
                        [call.hashfuncid, call.negfuncid].into_iter().filter(|&oid| oid != Oid::INVALID),
                    );
                    true
                }
                T_RowCompareExpr => {
                    oids((*node.cast::<pg_sys::RowCompareExpr>()).opfamilies).all(is_built_in)
                }
                T_SubscriptingRef => {
                    let subscript = &*node.cast::<pg_sys::SubscriptingRef>();
                    subscript.refassgnexpr.is_null() && is_built_in(subscript.refcontainertype)
                }
                _ => false,
            }
        };
        // SAFETY: a valid node. It reports the functions of this node alone.
        unsafe { pg_sys::check_functions_in_node(node, Some(note), (&raw mut functions).cast()) };
        is_listed.then_some(NodeCode { functions, compares: self.type_ == T_MinMaxExpr })
    }
}
