//! The operators of an exclusion constraint.

use std::sync::Arc;

use minuet_catalog::{Catalog, Index, Table};
use minuet_types::{Result, Type, bail};

use super::Binder;
use super::scope::{Clause, Scope};
use crate::{Comparison, Exclusion, Expr, Op, Probe, RowExprs};

/// Each gives the same answer with its sides exchanged, as the test of two rows must.
const COMMUTATIVE: [&str; 8] = ["=", "<>", "&&", "-|-", "~=", "?#", "?|", "?-"];

impl Binder<'_> {
    pub fn exclusion(&mut self, catalog: &Arc<Catalog>, table: &Table, index: &Index) -> Result<Exclusion> {
        let mut binder = Binder { resolver: self.resolver.afresh(), ..Binder::new(self.names, self.env, "", "") };
        let types = Vec::from_iter(index.key_sources(table).map(|(_, ty)| ty));
        let ids = types.iter().chain(&types).map(|ty| binder.columns.add("key", *ty)).collect::<Result<Vec<_>>>()?;
        let (mut tests, mut probes) = (Vec::new(), Vec::new());
        for (key, options) in index.key_options.iter().enumerate() {
            let symbol = options.operator.as_deref().unwrap_or("=");
            let [stored, new] = [key, types.len() + key].map(|place| binder.columns.expr(ids[place]));
            let bind = |binder: &mut Self| binder.any_operator(Some(stored.clone()), symbol, new);
            let test = binder.in_stored_text(catalog, Scope::default(), Clause::plain("index expressions"), bind)?;
            if test.ty != Type::BOOL || !COMMUTATIVE.contains(&symbol.rsplit('.').next().unwrap_or(symbol)) {
                bail!(WRONG_OBJECT_TYPE, "operator {symbol} is not commutative");
            }
            let probe = Probe::of(&test, table, index, key, |side| *side == stored, |_| true);
            probes.extend(probe.map(|probe| (probe, test.op == Op::Compare(Comparison::Equal))));
            tests.push(test);
        }
        let exprs = probes.iter().map(|(probe, _)| probe.value.clone()).chain([Expr::all(tests)]).collect();
        Ok(Exclusion { index: index.oid, probes, exprs: RowExprs { exprs, slots: binder.columns.count() } })
    }
}
