//! Columns, types and expressions, as far as estimates look into them.

use crate::filter::Selection;
use crate::synopsis::Table;
use crate::value::{ColumnId, Kind, Value};
use std::any::Any;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

/// The name of a column in a node's output. The columns of one input of a join have one `relation`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Var {
    pub relation: usize,
    pub column: i16,
}

pub type Type = Rc<dyn DataType>;

pub trait DataType: Any {
    fn kind(&self) -> Kind;

    /// Tells it from any other type, and from itself under another collation.
    fn id(&self) -> u64;

    /// The same for types whose equal values hash alike.
    fn family(&self) -> u64;

    fn hash(&self, value: Value) -> Option<u64>;

    /// See `Value::native_position`.
    fn position(&self, value: Value) -> Option<f64>;

    /// The bytes of the decimal that is nearest to a number.
    fn decimal(&self, number: f64) -> Vec<u8>;

    /// Whether values may be hashed, which groups need, and whether only chance then makes two alike, which joins do.
    fn can_group(&self) -> bool;
    fn can_join(&self) -> bool;

    /// Whether comparing the positions of a column's values is comparing the values.
    fn has_exact_positions(&self, column: &crate::synopsis::Column) -> bool;
}

/// A column of some rows: its name in the query, and its id in the table that holds them.
#[derive(Clone)]
pub struct Column {
    pub var: Var,
    pub id: ColumnId,
    pub data_type: Type,
    /// If the analysis has computed it, the expression that it stands for.
    pub holds: Option<Expr>,
}

impl Column {
    pub fn new(var: Var, data_type: Type) -> Self {
        Self { var, id: var.column, data_type, holds: None }
    }

    pub fn find(columns: &[Column], var: Var) -> Option<&Column> {
        columns.iter().find(|column| column.var == var)
    }
}

impl Hash for Column {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.id, self.data_type.id()).hash(state);
    }
}

pub type Expr = Rc<dyn Expression>;

/// The one evaluator of expressions. It runs only code that is known to be safe.
pub trait Expression: Any {
    fn as_column(&self) -> Option<Var>;

    fn is_constant(&self) -> bool;

    fn as_comparison(&self) -> Option<Comparison>;

    /// The terms of an OR.
    fn alternatives(&self) -> Option<Vec<Expr>>;

    /// The columns that it reads, with repeats.
    fn columns(&self) -> Vec<Var>;

    fn data_type(&self) -> Option<Type>;

    /// The cost of one evaluation, in calls of a simple operator.
    fn cost(&self) -> f64;

    /// Whether it can neither fail nor otherwise tell of the values that it is run on.
    fn is_leakproof(&self) -> bool;

    /// What the database's statistics make of it together with `others`, which restrict the same relation.
    fn stock_selectivity(&self, others: &[Expr]) -> f64;

    /// Whether those statistics are more than a default.
    fn has_statistics(&self) -> bool;

    /// A copy in which each parameter has the value that `value_of` gives, if it gives one. It is asked with the
    /// parameter, and whether the order of an array's elements matters.
    fn bind(
        &self,
        value_of: &mut dyn FnMut(&super::Parameter, bool) -> Option<ParameterValue>,
    ) -> Option<Expr>;

    /// The parameter that it is.
    fn as_parameter(&self) -> Option<super::Parameter>;

    /// The sampled rows that pass, if the sorted dictionaries tell them without a call for each value.
    fn select(&self, table: &Table, columns: &[Column]) -> Option<Selection>;

    /// The column of `columns` that holds it.
    fn find_in<'a>(&self, columns: &'a [Column]) -> Option<&'a Column>;

    /// `None` if it has unknown code, an unbound parameter, or a column that is not among these.
    fn compile(&self, columns: &[Column]) -> Option<Program>;

    /// For an equality with a constant or a list of them, the hashes of those as values of `data_type`.
    fn listed_keys(&self, data_type: &Type) -> Option<Vec<u64>>;
}

/// `left strategy right`, in the default order of the left type. With a parameter or a list on the right, any of its
/// values may match, or under `is_negated` none.
pub struct Comparison {
    pub left: Expr,
    pub strategy: Strategy,
    pub right: Expr,
    pub is_list: bool,
    pub is_negated: bool,
}

impl Comparison {
    pub fn is_equality(&self) -> bool {
        self.strategy == Strategy::Equal && !self.is_list && !self.is_negated
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    Less,
    LessOrEqual,
    Equal,
    GreaterOrEqual,
    Greater,
    NotEqual,
}

impl Strategy {
    /// The same comparison with its operands swapped.
    pub fn commuted(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Greater => Self::Less,
            symmetric => symmetric,
        }
    }
}

/// How a parameter gets its value from the rows of its source.
#[derive(Clone, Copy, PartialEq)]
pub enum Binding {
    /// That of the only row, or NULL.
    Value,
    /// All of them, as in `IN` and `ARRAY(SELECT ...)`.
    List,
    /// The same from `array_agg`, which makes NULL of no rows.
    AggregatedList,
    /// Each in turn, as in a correlated subquery.
    OuterRow,
}

/// The value in each row of a parameter's source.
pub struct ParameterValue {
    pub data_type: Type,
    pub values: crate::synopsis::Column,
    pub rows: usize,
}

/// An expression that is ready to be run.
pub struct Program {
    pub inputs: Vec<Column>,
    pub code: Box<dyn Code>,
    /// The same for programs that give the same results.
    pub key: u64,
    /// The cost of one call on short values, in calls of a simple operator.
    pub cost: f64,
    /// Byte strings that every passing value of the only input contains.
    pub needles: Vec<Vec<u8>>,
}

impl Hash for Program {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.key, &self.inputs).hash(state);
    }
}

/// Both methods take one value of each input, and return `None` once the code has failed too often.
pub trait Code {
    /// A row on which it fails cannot be in a query's result, and does not pass.
    fn test(&mut self, values: &[Value]) -> Option<bool>;

    /// Hands `read` the result, which is NULL if it fails.
    fn compute(&mut self, values: &[Value], read: &mut dyn FnMut(Value)) -> Option<()>;
}
