//! Finding the range that a join without an equality joins by.

use minuet_planner::{Comparison, Expr, Op};
use minuet_types::Result;

use super::{Lowering, Stream, UNNAMED};
use crate::expr::comparable;
use crate::format::Layout;
use crate::operators::{Band, Bound};

/// A condition that bounds an expression of one side by one of the other.
#[derive(Clone, Copy)]
struct Limit<'e> {
    condition: usize,
    side: usize,
    point: &'e Expr,
    bound: &'e Expr,
    comparison: Comparison,
}

impl Limit<'_> {
    fn is_low(&self) -> bool {
        matches!(self.comparison, Comparison::Greater | Comparison::GreaterOrEqual)
    }
}

impl Lowering<'_, '_> {
    /// Adds the band's columns to the sides. Returns it, and the conditions that it does not stand for.
    pub(super) fn band(&mut self, conditions: &[Expr], sides: &mut [Stream; 2]) -> Result<Option<(Band, Vec<Expr>)>> {
        let limits = limits(conditions, sides);
        let opposite =
            |one: &Limit| limits.iter().find(|other| other.point == one.point && other.is_low() != one.is_low());
        let both = limits.iter().find_map(|one| Some(vec![*one, *opposite(one)?]));
        let Some(chosen) = both.or_else(|| limits.first().map(|one| vec![*one])) else { return Ok(None) };
        let side = chosen[0].side;
        let mut values = vec![self.compiler(&sides[side].columns).compile(chosen[0].point)?];
        values.extend(self.compiler(&sides[1 - side].columns).all(chosen.iter().map(|limit| limit.bound))?);
        let mut keys = comparable(&values)?;
        if keys[0].format.layout != Layout::Int {
            return Ok(None);
        }
        let mut band = Band { side, point: sides[side].columns.len(), low: None, high: None };
        for (limit, column) in chosen.iter().zip(sides[1 - side].columns.len()..) {
            let is_inclusive = matches!(limit.comparison, Comparison::LessOrEqual | Comparison::GreaterOrEqual);
            *if limit.is_low() { &mut band.low } else { &mut band.high } = Some(Bound { column, is_inclusive });
        }
        for (side, added) in [(1 - side, keys.split_off(1)), (side, keys)] {
            let columns =
                sides[side].vectors().into_iter().chain(added.into_iter().map(|key| (UNNAMED, key))).collect();
            sides[side] = Stream::new(sides[side].plan.clone(), Vec::new()).projected(columns)?;
        }
        let is_left_over = |(index, _): &(usize, &Expr)| chosen.iter().all(|limit| limit.condition != *index);
        Ok(Some((band, conditions.iter().enumerate().filter(is_left_over).map(|(_, test)| test.clone()).collect())))
    }
}

/// Each inequality between the two sides, both ways round. Those whose point is on the probe side come first.
fn limits<'e>(conditions: &'e [Expr], sides: &[Stream; 2]) -> Vec<Limit<'e>> {
    let reads = |expr: &Expr, side: usize| sides[side].columns.iter().any(|(column, _)| expr.reads_any(&[*column]));
    let mut limits = Vec::new();
    for (condition, test) in conditions.iter().enumerate() {
        let (Op::Compare(comparison), [left, right]) = (&test.op, &test.args[..]) else { continue };
        let is_inequality = *comparison != comparison.mirrored();
        let side_of = |expr: &Expr| (reads(expr, 0) != reads(expr, 1)).then(|| usize::from(reads(expr, 1)));
        let Some((side, _)) = side_of(left).zip(side_of(right)).filter(|(left, right)| is_inequality && left != right)
        else {
            continue;
        };
        // An operand that can fail may have an earlier condition to guard it.
        if limits.len() == 2 * condition || test.cannot_fail() {
            limits.push(Limit { condition, side, point: left, bound: right, comparison: *comparison });
            limits.push(Limit {
                condition,
                side: 1 - side,
                point: right,
                bound: left,
                comparison: comparison.mirrored(),
            });
        }
    }
    limits.sort_by_key(|limit| 1 - limit.side);
    limits
}
