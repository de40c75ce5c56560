//! One cell of a row that both sides have changed.

use minuet_catalog::{Column, MergeRule, Table};
use minuet_types::{Base, Coercion, Env, Type, Value, cast};

use super::cells::Cell;
use super::conflict::Kind;
use super::rows::fitting;
use super::{Aim, Merge, Sides};

impl Merge<'_> {
    /// The base has no cell if both sides inserted the row. `row` is ours, for naming it in a conflict.
    pub(super) fn merge_cell(
        &mut self,
        table: &Table,
        row: &[Cell],
        column: &Column,
        cell: Sides<Option<&Cell>>,
    ) -> Option<Cell> {
        let (Some(ours), Some(theirs)) = (cell.ours, cell.theirs) else { return None };
        let is_twice = ours == theirs && cell.base.is_some_and(|base| base != ours && base.misfit.is_none());
        if !cell.clash() && !is_twice {
            return cell.pick(self.policy).cloned();
        }
        let rule = column.merge_rule.filter(|rule| rule.suits(column.ty));
        if let Some(settled) = rule.and_then(|rule| self.by_rule(rule, column.ty, cell.base, ours, theirs)) {
            return Some(settled);
        }
        if self.aim == Aim::Base && !is_twice {
            return cell.base.cloned();
        }
        let conflict = |this: &Self| {
            let (kind, detail) = match cell.base {
                Some(_) if is_twice => (Kind::Update, "both sides changed it, to the same value"),
                Some(_) => (Kind::Update, "both sides changed it"),
                None => (Kind::Insert, "both sides inserted it, with different values"),
            };
            let values = [cell.base, cell.ours, cell.theirs].map(|cell| this.text(cell?, column.ty));
            this.row_conflict(kind, table, &fitting(row), detail).in_column(&column.name).between(values)
        };
        if !is_twice || self.is_strict || rule.is_some() {
            self.contest(conflict);
        } else if let Some((_, count)) = self.report.coincidences.as_mut().filter(|_| is_amount(column, cell)) {
            *count += 1;
        } else if is_amount(column, cell) {
            self.report.coincidences = Some((conflict(self), 1));
        }
        cell.pick(self.policy).cloned()
    }

    /// None where the rule gives no value.
    fn by_rule(&self, rule: MergeRule, ty: Type, base: Option<&Cell>, ours: &Cell, theirs: &Cell) -> Option<Cell> {
        let (target, source) = if self.is_mirrored { (theirs, ours) } else { (ours, theirs) };
        match rule {
            MergeRule::Ours => Some(target.clone()),
            MergeRule::Theirs => Some(source.clone()),
            _ if [ours, theirs].into_iter().chain(base).any(|cell| cell.misfit.is_some()) => None,
            MergeRule::Greatest => {
                let known = [source, target].into_iter().filter(|cell| !cell.value.is_null());
                Some(known.max_by(|left, right| ty.compare(&left.value, &right.value)).unwrap_or(target).clone())
            }
            MergeRule::Sum => sum(&base?.value, &ours.value, &theirs.value, ty, &self.context.env).map(Cell::fitting),
            MergeRule::Conflict => None,
        }
    }
}

/// Whether each side may have added to it, or taken from it.
fn is_amount(column: &Column, cell: Sides<Option<&Cell>>) -> bool {
    MergeRule::Sum.suits(column.ty) && [cell.base, cell.ours].into_iter().flatten().all(|cell| !cell.value.is_null())
}

/// None if one is null, or the result does not fit the type.
fn sum(base: &Value, ours: &Value, theirs: &Value, ty: Type, env: &Env) -> Option<Value> {
    let wide = if matches!(ty.base, Base::Float4 | Base::Float8) { Type::FLOAT8 } else { Type::NUMERIC };
    let widened = [base, ours, theirs].map(|value| cast(value.clone(), ty, wide, Coercion::Assignment, env).ok());
    let total = match widened {
        [Some(Value::Numeric(base)), Some(Value::Numeric(ours)), Some(Value::Numeric(theirs))] => {
            Value::Numeric(theirs.sub(&base).and_then(|change| ours.add(&change)).ok()?)
        }
        [Some(Value::Float(base)), Some(Value::Float(ours)), Some(Value::Float(theirs))] => {
            Value::Float(Some(ours + (theirs - base)).filter(|total| total.is_finite())?)
        }
        _ => return None,
    };
    cast(total, wide, ty, Coercion::Assignment, env).ok()
}
