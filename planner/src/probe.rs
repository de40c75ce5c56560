//! A condition that an inverted index can look up.

use minuet_catalog::{Index, Table, index_layout};
use minuet_types::terms::{Search, Strategy, TermKind};
use minuet_types::{Env, Result, Value};

use crate::{Comparison, Expr, Op};

#[derive(Clone, Debug)]
pub struct Probe {
    /// The place of the index's key.
    key: usize,
    strategy: Strategy,
    /// The operator's other operand.
    pub value: Expr,
}

impl Probe {
    /// None unless the condition is an operator that the key's terms serve, between that key and a known value.
    pub fn of(
        condition: &Expr,
        table: &Table,
        index: &Index,
        key: usize,
        is_key: impl Fn(&Expr) -> bool,
        is_known: impl Fn(&Expr) -> bool,
    ) -> Option<Probe> {
        let (kind, stored) = ((*index.term_kinds().get(key)?)?, index.stored_types(table).nth(key)?);
        let (name, left, right) = match (&condition.op, &condition.args[..]) {
            (Op::Compare(Comparison::Equal), [left, right]) => ("=", left, right),
            (Op::Call(call), [left, right]) => (call.function.name, left, right),
            _ => return None,
        };
        let mut sides = [(left, right, true), (right, left, false)].into_iter();
        let (side, value, is_first) =
            sides.find(|(side, value, _)| is_key(side.unlabelled()) && is_known(value) && !value.is_volatile())?;
        let is_alike = |expr: &Expr| expr.ty.key_family() == stored.key_family() && expr.ty.equates_like(stored);
        if matches!(kind, TermKind::Whole | TermKind::Elements) && !(is_alike(side) && is_alike(value)) {
            return None;
        }
        Some(Probe { key, strategy: kind.strategy(name, is_first, value.ty)?, value: value.clone() })
    }

    /// In whole keys of the index, given the operand's value.
    pub fn search(&self, index: &Index, value: &Value, env: &Env) -> Result<Search> {
        if value.is_null() {
            return Ok(Search::NOTHING);
        }
        Ok((self.strategy)(value, self.value.ty, env)?.under(&index_layout::term_prefix(index, self.key)))
    }
}
