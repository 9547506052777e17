//! LIMIT, DISTINCT ON, and the windows that rank.

use super::draw::{Focus, draw};
use super::{Estimation, Outcome, Parts, Request, UNSAMPLED, barrier};
use crate::derive::{Groups, Order, Ties};
use crate::tree::{Expr, Rights, TopN};
use crate::value::Kind;

pub(super) fn rows(estimation: &Estimation, top: &TopN, request: &Request) -> Outcome<Parts> {
    let rank = top.rank.as_ref().filter(|rank| request.columns.contains(&rank.0.var));
    if rank.is_none() && top.offset == 0.0 && top.limit.is_infinite() {
        return estimation.rows(&top.input, request);
    }
    let is_plain_limit = top.partition.is_empty() && top.rank.is_none();
    let first = |key: &Order<Expr>| {
        Some(Focus::First(
            Order { column: key.column.as_column()?, is_descending: key.is_descending },
            (top.offset + top.limit) as usize,
        ))
    };
    let focus = match top.partition.is_empty() {
        true => top.order.first().filter(|_| is_plain_limit).and_then(first),
        false => top.partition.iter().map(|key| key.as_column()).collect::<Option<_>>().map(Focus::Groups),
    };
    let keys =
        top.partition.iter().chain(top.order.iter().map(|key| &key.column)).flat_map(|key| key.columns());
    let passed_on = request.columns.iter().copied().filter(|&var| rank.is_none_or(|rank| rank.0.var != var));
    let mut drawn =
        draw(estimation, &top.input, &request.of(keys.chain(passed_on)), focus.unwrap_or(Focus::Any))?;
    // Text is taken in the order of its bytes, and ties are broken at will, so the query may choose other rows.
    let keeps_all = is_plain_limit && top.offset == 0.0 && top.limit >= drawn.rows.total();
    if request.rights != Rights::Role && !keeps_all {
        return Err(barrier::UNCLEAR_VIEW);
    }
    let partition: Vec<usize> =
        top.partition.iter().map(|key| drawn.position_of(key)).collect::<Option<_>>().ok_or(UNSAMPLED)?;
    let order_by = |key: &Order<Expr>| {
        let column = drawn
            .position_of(&key.column)
            .filter(|&column| drawn.rows.columns[column].kind != Kind::Opaque)?;
        Some(Order { column, is_descending: key.is_descending })
    };
    let order: Vec<Order> = top.order.iter().map_while(order_by).collect();
    if is_plain_limit {
        drawn.rows.limit(&order, top.offset, top.limit);
    } else {
        // Rows that only seem equal, for want of a key of the order, do not tie.
        let ties =
            top.rank.as_ref().filter(|_| order.len() == top.order.len()).map_or(Ties::Apart, |rank| rank.1);
        let ranks;
        (drawn.rows, ranks) = Groups::new(&drawn.rows, &partition, None).ranked(&order, ties, top.limit);
        rank.inspect(|rank| drawn.add_numbers(&rank.0, &ranks));
    }
    drawn.only(&request.columns).into_parts()
}
