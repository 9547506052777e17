//! A database of integer tables in memory, with expressions that are closures.

use cardest_core::auto::Policy;
use cardest_core::derive::Rows;
use cardest_core::estimate::{Estimator, Reason, Verdict};
use cardest_core::filter::Selection;
use cardest_core::graph::JoinGraph;
use cardest_core::methods::walk::IndexLookups;
use cardest_core::operators::{Estimation, Host};
use cardest_core::synopsis::{self, Table};
use cardest_core::tree::*;
use cardest_core::util::cache::unique_key;
use cardest_core::util::relation_set::RelationSet;
use cardest_core::value::{Kind, Value};
use memory_tables::{MemoryColumn, MemoryTable, analyze};
use std::cell::Cell;
use std::rc::Rc;

pub struct Integer;

impl DataType for Integer {
    fn kind(&self) -> Kind {
        Kind::Integer
    }
    fn id(&self) -> u64 {
        1
    }
    fn family(&self) -> u64 {
        1
    }
    fn hash(&self, value: Value) -> Option<u64> {
        value.native_hash()
    }
    fn position(&self, value: Value) -> Option<f64> {
        value.native_position(Kind::Integer)
    }
    fn decimal(&self, _: f64) -> Vec<u8> {
        unreachable!("no column is a decimal")
    }
    fn can_group(&self) -> bool {
        true
    }
    fn can_join(&self) -> bool {
        true
    }
    fn has_exact_positions(&self, _: &synopsis::Column) -> bool {
        true
    }
}

pub fn var(relation: usize, column: i16) -> Var {
    Var { relation, column }
}

pub fn integer(var: Var) -> Column {
    Column::new(var, Rc::new(Integer))
}

type Function = Rc<dyn Fn(&[i64]) -> i64>;

#[derive(Clone)]
enum Term {
    Column(Var),
    Call(Vec<Var>, Function),
    Parameter(Parameter),
    /// A column equals the parameter, or any of its values.
    Equal(Var, Parameter),
}

pub fn column(var: Var) -> Expr {
    Rc::new(Term::Column(var))
}

pub fn call(inputs: &[Var], function: impl Fn(&[i64]) -> i64 + 'static) -> Expr {
    Rc::new(Term::Call(inputs.to_vec(), Rc::new(function)))
}

pub fn test(input: Var, passes: impl Fn(i64) -> bool + 'static) -> Expr {
    call(&[input], move |values| passes(values[0]).into())
}

pub fn equals(left: Var, source: Tree, column: Var, binding: Binding) -> Expr {
    Rc::new(Term::Equal(left, Parameter { source, column, binding }))
}

impl Expression for Term {
    fn as_column(&self) -> Option<Var> {
        if let Self::Column(var) = self { Some(*var) } else { None }
    }
    fn is_constant(&self) -> bool {
        false
    }

    fn as_comparison(&self) -> Option<Comparison> {
        let Self::Equal(left, parameter) = self else { return None };
        let (right, is_list) =
            (Rc::new(Self::Parameter(parameter.clone())), parameter.binding == Binding::List);
        Some(Comparison { left: column(*left), strategy: Strategy::Equal, right, is_list, is_negated: false })
    }

    fn alternatives(&self) -> Option<Vec<Expr>> {
        None
    }

    fn columns(&self) -> Vec<Var> {
        match self {
            Self::Column(var) | Self::Equal(var, _) => vec![*var],
            Self::Call(inputs, _) => inputs.clone(),
            Self::Parameter(_) => Vec::new(),
        }
    }

    fn data_type(&self) -> Option<Type> {
        Some(Rc::new(Integer))
    }
    fn cost(&self) -> f64 {
        1.0
    }
    fn is_leakproof(&self) -> bool {
        true
    }
    fn stock_selectivity(&self, _: &[Expr]) -> f64 {
        0.005
    }
    fn has_statistics(&self) -> bool {
        false
    }

    fn bind(&self, value_of: &mut dyn FnMut(&Parameter, bool) -> Option<ParameterValue>) -> Option<Expr> {
        let Self::Equal(left, parameter) = self else { return None };
        let ParameterValue { values, rows, .. } = value_of(parameter, false)?;
        Some(test(*left, move |value| (0..rows).any(|row| values.value(row) == Value::Integer(value))))
    }

    fn as_parameter(&self) -> Option<Parameter> {
        if let Self::Parameter(parameter) = self { Some(parameter.clone()) } else { None }
    }
    fn select(&self, _: &Table, _: &[Column]) -> Option<Selection> {
        None
    }
    fn find_in<'a>(&self, columns: &'a [Column]) -> Option<&'a Column> {
        Column::find(columns, self.as_column()?)
    }

    fn compile(&self, columns: &[Column]) -> Option<Program> {
        let Self::Call(inputs, function) = self else { return None };
        let inputs = inputs.iter().map(|&var| Column::find(columns, var).cloned()).collect::<Option<_>>()?;
        Some(Program {
            inputs,
            code: Box::new(Closure(function.clone())),
            key: unique_key(),
            cost: 1.0,
            needles: Vec::new(),
        })
    }

    fn listed_keys(&self, _: &Type) -> Option<Vec<u64>> {
        None
    }
}

struct Closure(Function);

impl Closure {
    fn run(&self, values: &[Value]) -> Value<'static> {
        let integer = |value: &Value| if let Value::Integer(integer) = value { Some(*integer) } else { None };
        values
            .iter()
            .map(integer)
            .collect::<Option<Vec<_>>>()
            .map_or(Value::Null, |values| Value::Integer(self.0(&values)))
    }
}

impl Code for Closure {
    fn test(&mut self, values: &[Value]) -> Option<bool> {
        Some(self.run(values) == Value::Integer(1))
    }

    fn compute(&mut self, values: &[Value], read: &mut dyn FnMut(Value)) -> Option<()> {
        read(self.run(values));
        Some(())
    }
}

/// It has no index, and its blocks cannot be read.
#[derive(Clone)]
pub struct Stored {
    table: Rc<Table>,
    relation: usize,
    /// Whether only a barrier may read it.
    pub is_hidden: bool,
    /// The reads of its present rows that were tried.
    pub reads: Rc<Cell<usize>>,
    /// What each of them fetches from the disk.
    pub disk_pages: usize,
}

/// The first column of each table is its join key.
pub fn tables<const COUNT: usize>(columns: [Vec<Vec<i64>>; COUNT], sample_rows: usize) -> [Stored; COUNT] {
    let tables = columns.map(|columns| MemoryTable {
        columns: columns.into_iter().map(MemoryColumn::integers).collect(),
        keys: vec![(0, vec![0])],
    });
    let analyzed = analyze(&tables, sample_rows);
    std::array::from_fn(|relation| Stored {
        table: analyzed[relation].clone(),
        relation,
        is_hidden: false,
        reads: Rc::default(),
        disk_pages: 0,
    })
}

impl Stored {
    pub fn scan(&self, conditions: Vec<Expr>) -> Tree {
        let rows = self.table.rows();
        Rc::new(Node::Scan(Scan {
            table: Box::new(self.clone()),
            conditions,
            pages: 1e6,
            table_rows: rows,
            stock_rows: rows,
        }))
    }

    fn read<T>(&self) -> Option<T> {
        self.reads.update(|reads| reads + 1);
        None
    }
}

impl BaseTable for Stored {
    fn indexes(&self) -> &[IndexScan] {
        &[]
    }
    fn is_point_lookup(&self) -> bool {
        false
    }
    fn statistics(&self, _: i16) -> Option<cardest_core::tree::Statistics> {
        None
    }

    fn open(&self, rights: Rights, _: &[Expr]) -> Result<Box<dyn DataSource>, Reason> {
        if self.is_hidden && rights == Rights::Role { Err("hidden") } else { Ok(Box::new(self.clone())) }
    }
}

impl DataSource for Stored {
    fn synopsis(&self) -> Option<Synopsis> {
        let drift = Drift { growth: 1.0, rows: self.table.rows(), ..Drift::default() };
        Some(Synopsis { table: self.table.clone(), drift, analyzed_blocks: 1, blocks: 1 })
    }

    fn columns(&self, _: bool) -> Option<Vec<Column>> {
        Some(
            self.table.manifest.columns.iter().map(|column| integer(var(self.relation, column.id))).collect(),
        )
    }

    fn partitions(&self) -> Vec<Option<Partition>> {
        Vec::new()
    }
    fn are_statistics_outdated(&self) -> bool {
        false
    }
    fn note_contradiction(&self) {}
    fn take_disk_pages(&self) -> usize {
        self.disk_pages
    }
    fn entries(&self, _: Search, _: usize) -> Option<Entries> {
        self.read()
    }
    fn test(&self, _: u64) -> Option<f64> {
        self.read()
    }
    fn fetch(&self, _: &[u64], _: &[Column]) -> Option<Rows> {
        self.read()
    }
    fn blocks(&self) -> Option<u32> {
        self.read()
    }
    fn read_blocks(&self, _: &[u32], _: &[Column]) -> Option<Rc<Rows>> {
        self.read()
    }
    fn test_wide_rows(&self, _: &Expr, _: &[u32], _: usize) -> Option<(f64, f64)> {
        self.read()
    }
    fn lookups(&self, _: &[Column]) -> Option<Box<dyn IndexLookups>> {
        self.read()
    }
}

struct NoModels;

impl Host for NoModels {
    fn check_for_interrupts(&self) {}
    fn models(&self, _: &Rc<JoinGraph>) -> Option<Box<dyn Estimator>> {
        None
    }
}

pub fn estimation() -> Estimation {
    Estimation::new(Policy::AUTO, Box::new(NoModels))
}

pub fn count(tree: &Tree) -> Verdict {
    estimation().count(tree, &[])
}

/// Each input has the columns of its own `relation`, of which the key is one.
pub fn join(inputs: [(Tree, Var); 2]) -> Tree {
    let members =
        (0..).zip(&inputs).map(|(input, (_, key))| (column(*key), RelationSet::single(input))).collect();
    let input = |(node, key): (Tree, Var)| {
        let columns = (0..3).map(|column| var(key.relation, column)).collect();
        JoinInput {
            node,
            relation: key.relation,
            columns,
            table_rows: 1e5,
            stock_rows: 1e5,
            is_nullable: false,
        }
    };
    Rc::new(Node::Join(Join {
        inputs: inputs.map(input).into(),
        classes: vec![EquivalenceClass { members, is_sound: true }],
        special_joins: Vec::new(),
        conditions: Vec::new(),
        limit: None,
        ordered_input: None,
        ordered_entries: 0.0,
        is_subquery: false,
        has_all_conditions: true,
    }))
}
