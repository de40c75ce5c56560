//! Which partition a row goes to, and which partitions a scan can skip.

use std::cmp::Ordering;

use minuet_catalog::{Edge, PartitionBound};
use minuet_types::Value;

use super::RowExprs;
use crate::{Comparison, Expr, Op};

/// Chooses among one table's partitions, by a row of the statement's target.
#[derive(Clone, Debug)]
pub struct Router {
    pub table_name: String,
    pub keys: RowExprs,
    pub bounds: Vec<PartitionBound>,
    /// One for each bound.
    pub destinations: Vec<Destination>,
}

#[derive(Clone, Debug)]
pub enum Destination {
    /// A place among [`RowRules::members`](super::RowRules::members).
    Member(usize),
    Router(Router),
}

/// What a partition, or a table above it, asks of a row.
#[derive(Clone, Debug)]
pub struct PartitionTest {
    pub keys: RowExprs,
    pub bound: PartitionBound,
    /// For a default partition, the bounds of the others.
    pub siblings: Vec<PartitionBound>,
}

/// Gives the value of an expression that is the same for all of a scan's rows, if it can.
type Known<'k> = &'k mut dyn FnMut(&Expr) -> Option<Value>;

impl PartitionTest {
    pub fn takes(&self, key: &[Value]) -> bool {
        match self.bound {
            PartitionBound::Default => !self.siblings.iter().any(|other| other.takes(key)),
            _ => self.bound.takes(key),
        }
    }

    /// False only if none of the partition's rows can pass all the conditions.
    pub fn may_pass(&self, conditions: &[Expr], known: Known) -> bool {
        let mut equal_to = |key: &Expr| {
            let is_key = |side: &Expr| side.peeled() == key.peeled();
            conditions.iter().find_map(|condition| known(condition.as_equality(is_key, |_| true)?[1]))
        };
        if self.keys.exprs.len() > 1
            && let Some(key) = self.keys.exprs.iter().map(&mut equal_to).collect::<Option<Vec<_>>>()
        {
            return self.takes(&key);
        }
        conditions.iter().all(|condition| self.may_meet(condition, known))
    }

    /// It looks only at the first part of the key.
    fn may_meet(&self, condition: &Expr, known: Known) -> bool {
        let is_key = |side: &Expr| self.keys.exprs.first().is_some_and(|key| key.peeled() == side.peeled());
        let mut may_equal = |value: Option<Value>| value.is_none_or(|value| self.may_have(Comparison::Equal, &value));
        match (&condition.op, &condition.args[..]) {
            (Op::And, terms) => terms.iter().all(|term| self.may_meet(term, known)),
            (Op::Or, terms) => terms.iter().any(|term| self.may_meet(term, known)),
            // Bounds are in the order of their bytes.
            (Op::Compare(how), [left, _]) if *how != Comparison::Equal && !left.ty.collation.is_bytewise() => true,
            (Op::Compare(how), [left, right]) if is_key(left) => {
                known(right).is_none_or(|value| self.may_have(*how, &value))
            }
            (Op::Compare(how), [left, right]) if is_key(right) => {
                known(left).is_none_or(|value| self.may_have(how.mirrored(), &value))
            }
            (Op::InList, [value, items @ ..]) if is_key(value) => items.iter().any(|item| may_equal(known(item))),
            (Op::InArray, [value, array]) if is_key(value) => match known(array) {
                Some(Value::Array(array)) => array.values().iter().cloned().map(Some).any(&mut may_equal),
                _ => true,
            },
            (Op::IsNull, [value]) if is_key(value) => self.keys.exprs.len() > 1 || self.takes(&[Value::Null]),
            _ => true,
        }
    }

    fn may_have(&self, comparison: Comparison, value: &Value) -> bool {
        use Comparison::*;
        match (&self.bound, comparison) {
            (_, NotDistinct) => true,
            _ if value.is_null() => false,
            (_, Equal) if self.keys.exprs.len() == 1 => self.takes(std::slice::from_ref(value)),
            (PartitionBound::List(values), _) => {
                values.iter().any(|own| !own.is_null() && comparison.holds(own.cmp(value)))
            }
            (PartitionBound::Range(from, to), _) if let ([low, ..], [high, later @ ..]) = (&from[..], &to[..]) => {
                // With more parts, the first can reach the upper end itself.
                let reaches = later.first().is_some_and(|next| *next != Edge::Min);
                let is_above_low = low.compare(value).is_le();
                let is_below_high = high.compare(value).is_gt() || reaches && high.compare(value).is_eq();
                match comparison {
                    Less => low.compare(value) == Ordering::Less,
                    LessOrEqual => is_above_low,
                    Greater => high.compare(value) == Ordering::Greater,
                    GreaterOrEqual => is_below_high,
                    Equal => is_above_low && is_below_high,
                    NotEqual | NotDistinct => true,
                }
            }
            _ => true,
        }
    }
}
