//! A select list. Renaming columns leaves the rows where they are.

use super::draw::{Focus, draw};
use super::{Estimation, Outcome, Parts, Request, WeightedRows, parameter};
use crate::tree::{Column, Expr, Project, Var};

pub(super) fn rows(estimation: &Estimation, project: &Project, request: &Request) -> Outcome<Parts> {
    let wanted: Vec<&(Var, Expr)> =
        project.outputs.iter().filter(|output| request.columns.contains(&output.0)).collect();
    let below = request.of(wanted.iter().flat_map(|output| output.1.columns()));
    let renamed = || {
        let rename = |part: WeightedRows| {
            let column = |(var, expr): &(Var, Expr)| {
                Some(Column { var: *var, holds: None, ..expr.find_in(&part.columns)?.clone() })
            };
            WeightedRows { columns: project.outputs.iter().filter_map(column).collect(), ..part }
        };
        Ok(estimation.rows(&project.input, &below)?.into_iter().map(rename).collect())
    };
    if wanted.iter().all(|output| output.1.as_column().is_some()) {
        return renamed();
    }
    let Ok(mut drawn) = draw(estimation, &project.input, &below, Focus::Any) else { return renamed() };
    let compute = |(var, expr): &&(Var, Expr)| {
        Some((*var, drawn.position_of(&parameter::bind(estimation, expr, request.rights))?))
    };
    let outputs: Vec<(Var, usize)> = wanted.iter().filter_map(compute).collect();
    drawn.select(outputs).into_parts()
}
