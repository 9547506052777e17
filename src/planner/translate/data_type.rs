//! PostgreSQL's types, as the core's.

use super::ordering::has_exact_positions;
use crate::pg::calls;
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::expr::Expr;
use crate::pg::values::numeric;
use crate::pg::values::types::{Family, ValueType};
use crate::store::synopsis::SampledColumn;
use cardest_core::synopsis;
use cardest_core::tree::{Column, DataType, Type, Var};
use cardest_core::value::{Kind, Value};
use pgrx::pg_sys::Oid;
use std::any::Any;
use std::rc::Rc;

pub fn of(expr: Expr, collation: Oid) -> Option<Type> {
    Some(Rc::new(ValueType::new(expr.type_oid(), collation)?))
}

pub fn value_type(data_type: &Type) -> ValueType {
    *(&**data_type as &dyn Any).downcast_ref().expect("the only kind of type")
}

pub fn sampled(columns: &[Column], var: Var) -> Option<SampledColumn> {
    Column::find(columns, var)
        .map(|column| SampledColumn { id: column.id, value_type: value_type(&column.data_type) })
}

fn pair(first: Oid, second: Oid) -> u64 {
    u64::from(first.to_u32()) << 32 | u64::from(second.to_u32())
}

impl DataType for ValueType {
    fn kind(&self) -> Kind {
        self.kind
    }

    fn id(&self) -> u64 {
        pair(self.base, self.family().1)
    }

    fn family(&self) -> u64 {
        let Family(base, collation) = self.family();
        pair(base, collation)
    }

    fn hash(&self, value: Value) -> Option<u64> {
        if self.kind == Kind::Opaque { sandboxed(|| self.hash(value))? } else { self.hash(value) }
    }

    fn position(&self, value: Value) -> Option<f64> {
        if self.kind == Kind::Opaque { sandboxed(|| self.position(value))? } else { self.position(value) }
    }

    fn decimal(&self, number: f64) -> Vec<u8> {
        numeric::from_float(number)
    }

    fn can_group(&self) -> bool {
        calls::allows_type(self) && self.is_hashable()
    }

    fn can_join(&self) -> bool {
        self.has_telling_hash()
    }

    fn has_exact_positions(&self, column: &synopsis::Column) -> bool {
        has_exact_positions(column)
    }
}
