//! Which code an expression or a type would run, and what the catalogs say about that code.

use crate::pg::catalog::relation::Lock;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::handles::{cast, oids};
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
    pub returns_set: bool,
    /// As declared, in calls of a simple operator.
    pub cost: f64,
}

/// Whether the object came with the server. Such an OID never means anything else.
pub fn is_built_in(oid: Oid) -> bool {
    oid.to_u32() < pg_sys::FirstUnpinnedObjectId
}

impl CompiledFunction {
    /// `None` for any other language, and for a function that is volatile or changes the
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
                && !form.prosecdef
                && attribute(pg_sys::Anum_pg_proc_proconfig).is_none();
            let function = is_plain.then(|| Self {
                library: text(pg_sys::Anum_pg_proc_probin).rsplit('/').next().unwrap_or_default().to_owned(),
                symbol: text(pg_sys::Anum_pg_proc_prosrc),
                schema: string(pg_sys::get_namespace_name(form.pronamespace)),
                name: string(form.proname.data.as_ptr()),
                returns_set: form.proretset,
                cost: form.procost.into(),
            });
            pg_sys::ReleaseSysCache(row);
            function
        }
    }
}

/// How the values of a type are compared and hashed.
pub struct TypeCode {
    base: Oid,
    /// The types that an array, a range or a row holds. Its functions call on theirs.
    pub elements: Vec<Oid>,
}

impl TypeCode {
    /// `None` if that is not known before the value is, as for `record`, or not without waiting for a lock.
    pub fn of(type_oid: Oid) -> Option<Self> {
        // SAFETY: catalog lookups of an existing type.
        unsafe {
            let base = pg_sys::getBaseType(type_oid);
            let elements = match (pg_sys::get_typtype(base) as u8, pg_sys::get_element_type(base)) {
                // A literal that is passed to a function of any type.
                _ if base == pg_sys::UNKNOWNOID => Vec::new(),
                (pg_sys::TYPTYPE_PSEUDO, _) => return None,
                (pg_sys::TYPTYPE_MULTIRANGE, _) => vec![pg_sys::get_multirange_range(base)],
                (pg_sys::TYPTYPE_RANGE, _) => vec![pg_sys::get_range_subtype(base)],
                (pg_sys::TYPTYPE_COMPOSITE, _) => {
                    // The type cache opens the type's relation to learn the fields, and then remembers them.
                    let _lock = Lock::Read.try_hold(pg_sys::get_typ_typrelid(base))?;
                    let fields = PgTupleDesc::from_pg_is_copy(pg_sys::lookup_rowtype_tupdesc_copy(base, -1));
                    fields.iter().filter(|field| !field.attisdropped).map(|field| field.atttypid).collect()
                }
                (_, Oid::INVALID) => Vec::new(),
                (_, element) => vec![element],
            };
            Some(Self { base, elements })
        }
    }

    /// Those of its default operator classes, which even an array or a row can have of its own, and those of a range.
    /// The server looks into the elements to find them.
    pub fn functions(&self) -> impl Iterator<Item = Oid> {
        let flags = pg_sys::TYPECACHE_EQ_OPR
            | pg_sys::TYPECACHE_CMP_PROC
            | pg_sys::TYPECACHE_HASH_PROC
            | pg_sys::TYPECACHE_HASH_EXTENDED_PROC
            | pg_sys::TYPECACHE_RANGE_INFO;
        // SAFETY: catalog lookups of an existing type. Type cache entries live as long as the process.
        let (entry, equality) = unsafe {
            let entry = &*pg_sys::lookup_type_cache(self.base, flags as i32);
            (entry, pg_sys::get_opcode(entry.eq_opr))
        };
        let of_range = [entry.rng_cmp_proc_finfo.fn_oid, entry.rng_canonical_finfo.fn_oid];
        let functions = [equality, entry.cmp_proc, entry.hash_proc, entry.hash_extended_proc];
        functions.into_iter().chain(of_range).filter(|&oid| oid != Oid::INVALID)
    }
}

/// The function that reads a value of the type from text.
pub fn input_function(type_oid: Oid) -> Oid {
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: a catalog lookup of an existing type.
    unsafe { pg_sys::getTypeInputInfo(type_oid, &mut function, &mut parameter) };
    function
}

fn output_function(type_oid: Oid) -> Oid {
    let (mut function, mut is_varlena) = (Oid::INVALID, false);
    // SAFETY: a catalog lookup of an existing type.
    unsafe { pg_sys::getTypeOutputInfo(type_oid, &mut function, &mut is_varlena) };
    function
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
        #[pgrx::pg_guard]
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
                | T_ArrayCoerceExpr | T_FieldSelect | T_SQLValueFunction | T_MinMaxExpr | T_OpExpr
                | T_DistinctExpr | T_NullIfExpr | T_CoerceViaIO => true,
                T_FuncExpr => {
                    let call = cast::<pg_sys::FuncExpr>(node, T_FuncExpr)?;
                    // A function of arguments of any type, such as `concat`, turns them into text. A literal is text.
                    if pg_sys::get_func_variadictype(call.funcid) == pg_sys::ANYOID {
                        let types = Expr::list(call.args).map(Expr::type_oid);
                        functions.extend(types.filter(|&oid| oid != pg_sys::UNKNOWNOID).map(output_function));
                    }
                    true
                }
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
