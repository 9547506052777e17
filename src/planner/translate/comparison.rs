//! Restrictions that the sorted dictionaries answer without a call for each value.

use super::data_type::sampled;
use super::ordering::{Split, split};
use crate::pg::calls::Evaluator;
use crate::pg::nodes::expr::{Constant, Expr, Operator, Shape};
use crate::pg::values::types::ValueType;
use crate::store::synopsis::SampledColumn;
use cardest_core::filter::{CodeSet, ColumnTest, Selection, ValueSet};
use cardest_core::synopsis::{Column, Table};
use cardest_core::tree::{self, Strategy, Var};
use cardest_core::util::bitmap::Bitmap;
use cardest_core::value::{Kind, Value};
use pgrx::pg_sys;

/// A deeper nest of AND and OR is left to the executor, which checks its stack.
const MAX_DEPTH: usize = 16;
const MAX_LIST_LENGTH: usize = 100_000;

pub struct Comparisons<'a> {
    pub table: &'a Table,
    pub columns: &'a [tree::Column],
}

impl Comparisons<'_> {
    pub fn select(&self, expr: Expr) -> Option<Selection> {
        self.select_within(expr, MAX_DEPTH)
    }

    fn select_within(&self, expr: Expr, depth: usize) -> Option<Selection> {
        let test = match expr.shape() {
            Shape::And(terms) => return self.combine(&terms, depth, ColumnTest::and, Bitmap::intersect),
            Shape::Or(terms) => return self.combine(&terms, depth, ColumnTest::or, Bitmap::unite),
            Shape::Var(var) => self.boolean(var, true)?,
            Shape::Not(negated) => self.boolean(negated.as_var()?, false)?,
            Shape::NullTest { argument, is_null } => {
                let null = self.test(
                    sampled(self.columns, argument.as_var()?)?,
                    |_| CodeSet::null(),
                    Some(ValueSet::null()),
                )?;
                if is_null { null } else { null.others() }
            }
            Shape::Operator(operator) => self.like(&operator).or_else(|| self.compare(expr, &operator))?,
            Shape::Quantified { operator, is_any } => self.in_list(&operator, is_any)?,
            _ => return None,
        };
        Some(Selection::Column(test))
    }

    fn combine(
        &self,
        terms: &[Expr],
        depth: usize,
        tests: fn(ColumnTest, &ColumnTest) -> ColumnTest,
        rows: fn(&mut Bitmap, &Bitmap),
    ) -> Option<Selection> {
        /// Each term on another column is a pass over the sample.
        const MAX_TERMS: usize = 256;
        if depth == 0 || terms.len() > MAX_TERMS {
            return None;
        }
        let mut terms = terms.iter().map(|&term| self.select_within(term, depth - 1));
        let first = terms.next()??;
        terms.try_fold(first, |all, next| {
            Some(match (all, next?) {
                (Selection::Column(all), Selection::Column(next)) if all.id == next.id => {
                    Selection::Column(tests(all, &next))
                }
                (all, next) => {
                    let mut all = all.into_rows(self.table);
                    rows(&mut all, &next.into_rows(self.table));
                    Selection::Rows(all)
                }
            })
        })
    }

    fn test(
        &self,
        sampled: SampledColumn,
        codes: impl FnOnce(&Column) -> CodeSet,
        values: Option<ValueSet>,
    ) -> Option<ColumnTest> {
        let column = self.table.column(sampled.id)?;
        Some(ColumnTest { id: sampled.id, codes: codes(&column), column, values })
    }

    fn boolean(&self, var: Var, wanted: bool) -> Option<ColumnTest> {
        let (sampled, wanted) = (sampled(self.columns, var)?, i64::from(wanted));
        self.test(
            sampled,
            |column| split(column, Value::Integer(wanted)).equal,
            Some(ValueSet::point(wanted as f64)),
        )
    }

    /// The column, the constant, and the strategy with the column on the left, if the operator compares
    /// them just as the dictionary does.
    fn operands(&self, operator: &Operator) -> Option<(Var, SampledColumn, Constant, Strategy)> {
        let (var, constant, is_commuted) = match (operator.left.shape(), operator.right.shape()) {
            (Shape::Var(var), Shape::Constant(constant)) => (var, constant, false),
            (Shape::Constant(constant), Shape::Var(var)) => (var, constant, true),
            _ => return None,
        };
        let sampled = sampled(self.columns, var)?;
        let as_compared = ValueType::new(sampled.value_type.base, operator.collation)?;
        if as_compared.kind == Kind::Opaque || sampled.value_type.kind == Kind::Opaque {
            return None;
        }
        let strategy = operator.strategy(&sampled.value_type)?;
        Some((var, sampled, constant, if is_commuted { strategy.commuted() } else { strategy }))
    }

    fn compare(&self, expr: Expr, operator: &Operator) -> Option<ColumnTest> {
        let (var, sampled, constant, strategy) = self.operands(operator)?;
        let is_equality = matches!(strategy, Strategy::Equal | Strategy::NotEqual);
        if !is_equality && !sampled.value_type.kind.is_ordered() {
            return None;
        }
        let column =
            self.table.column(sampled.id).filter(|column| is_equality || column.omitted_rows == 0)?;
        let Some((Split { less, equal, .. }, position)) = locate(&column, &sampled.value_type, &constant)
        else {
            return self.bisect(expr, var, sampled, strategy);
        };
        let all = 1..column.dictionary.omitted_code();
        let (codes, values): (_, fn(f64) -> ValueSet) = match strategy {
            Strategy::Less => (less, |at| ValueSet::at_most(at.next_down())),
            Strategy::LessOrEqual => (less.union(&equal), ValueSet::at_most),
            Strategy::GreaterOrEqual => (less.complement(all), ValueSet::at_least),
            Strategy::Greater => (less.union(&equal).complement(all), |at| ValueSet::at_least(at.next_up())),
            Strategy::Equal | Strategy::NotEqual => (equal, ValueSet::point),
        };
        let test = ColumnTest { id: sampled.id, column, codes, values: position.map(values) };
        Some(if strategy == Strategy::NotEqual { test.others() } else { test })
    }

    /// Finds where an inequality with a constant of another type, such as a timestamp's with a date, flips.
    fn bisect(&self, expr: Expr, var: Var, sampled: SampledColumn, strategy: Strategy) -> Option<ColumnTest> {
        let passes_low = match strategy {
            Strategy::Less | Strategy::LessOrEqual => true,
            Strategy::Greater | Strategy::GreaterOrEqual => false,
            Strategy::Equal | Strategy::NotEqual => return None,
        };
        let mut evaluator = Evaluator::new(expr, &[(var, sampled.value_type)])?;
        let codes = |column: &Column| {
            let flip =
                column.dictionary.partition_point(|value| evaluator.test(&[value]) == Some(passes_low));
            CodeSet::range(if passes_low { 1..flip } else { flip..column.dictionary.omitted_code() })
        };
        self.test(sampled, codes, None)
    }

    /// `IN`, and `NOT IN` of a list without NULL.
    fn in_list(&self, operator: &Operator, is_any: bool) -> Option<ColumnTest> {
        operator.left.as_var()?;
        let (_, sampled, array, strategy) = self.operands(operator)?;
        if strategy != if is_any { Strategy::Equal } else { Strategy::NotEqual } {
            return None;
        }
        let (column, elements) = (self.table.column(sampled.id)?, array.elements()?);
        if elements.is_empty() || elements.len() > MAX_LIST_LENGTH {
            return None;
        }
        let listed = elements.iter().filter(|element| !is_any || !element.is_null());
        let found: Vec<_> =
            listed.map(|element| locate(&column, &sampled.value_type, element)).collect::<Option<_>>()?;
        let points: Option<_> = found.iter().map(|found| Some((found.1?, found.1?))).collect();
        let codes =
            CodeSet::from_ranges(found.iter().flat_map(|found| found.0.equal.ranges().iter().cloned()));
        let test = ColumnTest { id: sampled.id, column, codes, values: points.map(ValueSet::from_intervals) };
        Some(if is_any { test } else { test.others() })
    }

    /// `LIKE 'prefix%'`. The dictionary is in byte order, so values with one prefix lie together.
    fn like(&self, operator: &Operator) -> Option<ColumnTest> {
        let sampled = sampled(self.columns, operator.left.as_var()?)
            .filter(|column| column.value_type.kind == Kind::Text)?;
        let (pattern, is_negated) = super::needles::like_pattern(operator)?;
        let prefix =
            pattern.strip_suffix(b"%").filter(|prefix| !prefix.iter().any(|byte| b"%_\\".contains(byte)))?;
        let codes = |column: &Column| {
            let start = column
                .dictionary
                .partition_point(|value| matches!(value, Value::Bytes(bytes) if bytes < prefix));
            let is_within = |value: Value| matches!(value, Value::Bytes(bytes) if bytes < prefix || bytes.starts_with(prefix));
            CodeSet::range(start..column.dictionary.partition_point(is_within))
        };
        let test = self.test(sampled, codes, None).filter(|test| test.column.omitted_rows == 0)?;
        Some(if is_negated { test.others() } else { test })
    }
}

/// Where the constant falls, and its position if the sketches can use it. `None` if it is NULL or of another family.
fn locate(column: &Column, column_type: &ValueType, constant: &Constant) -> Option<(Split, Option<f64>)> {
    constant.with_value(pg_sys::Oid::INVALID, |constant_type, value| {
        if constant_type.family() != column_type.family() {
            return None;
        }
        let (position, split) = (constant_type.position(value)?, split(column, value));
        let is_usable = split.is_distinct && position.is_finite();
        Some((split, is_usable.then_some(position)))
    })
}
