//! WITH.

use std::sync::Arc;

use minuet_types::Result;

use crate::syntax::ast::{Alias, Cte, Cycle, Expr, Literal, Search, Span, With};
use crate::syntax::reader::Reader;

impl Reader<'_, '_> {
    pub(super) fn with(&mut self) -> Result<Option<With>> {
        let Some(is_recursive) = self.choose([("with recursive", true), ("with", false)]) else { return Ok(None) };
        Ok(Some(With { is_recursive, ctes: self.list(|reader| reader.cte().map(Arc::new))? }))
    }

    fn cte(&mut self) -> Result<Cte> {
        let alias = Alias { name: self.word()?, columns: self.optional_list(Self::word)? };
        self.expect("as")?;
        Ok(Cte {
            alias,
            is_materialized: self.choose([("materialized", true), ("not materialized", false)]).unwrap_or(false),
            statement: self.parenthesized(Self::data_statement)?,
            search: self.search()?,
            cycle: self.take("cycle").then(|| self.cycle()).transpose()?,
        })
    }

    fn search(&mut self) -> Result<Option<Search>> {
        let orders = [("search depth first by", true), ("search breadth first by", false)];
        let Some(is_depth_first) = self.choose(orders) else { return Ok(None) };
        let columns = self.list(Self::identifier)?;
        self.expect("set")?;
        Ok(Some(Search { is_depth_first, columns, sequence: self.identifier()? }))
    }

    fn cycle(&mut self) -> Result<Cycle> {
        let columns = self.list(Self::identifier)?;
        self.expect("set")?;
        let mark = self.identifier()?;
        let [mut in_cycle, mut otherwise] =
            [true, false].map(|truth| Expr::Literal(Literal::Boolean(truth), Span::empty()));
        if self.take("to") {
            in_cycle = self.expr()?;
            self.expect("default")?;
            otherwise = self.expr()?;
        }
        self.expect("using")?;
        Ok(Cycle { columns, mark, in_cycle, otherwise, path: self.identifier()? })
    }
}
