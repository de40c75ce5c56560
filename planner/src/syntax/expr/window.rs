//! Windows and sort orders.

use minuet_types::{Error, Result};
use sqlparser::tokenizer::Token;

use crate::syntax::ast::{Frame, FrameBound, Over, SortKey, Window};
use crate::syntax::reader::Reader;
use crate::{FrameExclusion, FrameUnit};

impl Reader<'_, '_> {
    /// No keys if no ORDER BY comes next.
    pub(in crate::syntax) fn order_by(&mut self) -> Result<Vec<SortKey>> {
        if self.take("order by") { self.list(Self::sort_key) } else { Ok(Vec::new()) }
    }

    fn sort_key(&mut self) -> Result<SortKey> {
        let expr = self.expr()?;
        let descending = match self.take("using").then(|| self.operator()).transpose()?.as_deref() {
            None => self.is_descending(),
            Some("<") => false,
            Some(">") => true,
            Some(other) => return Err(Error::unsupported(format_args!("ORDER BY with USING {other}"))),
        };
        Ok(SortKey { expr, descending, nulls_first: self.has_nulls_first(descending) })
    }

    /// Reads ASC or DESC, if one comes next.
    pub(in crate::syntax) fn is_descending(&mut self) -> bool {
        self.choose([("asc", false), ("desc", true)]).unwrap_or(false)
    }

    /// Reads NULLS FIRST or NULLS LAST, if one comes next.
    pub(in crate::syntax) fn has_nulls_first(&mut self, descending: bool) -> bool {
        self.choose([("nulls first", true), ("nulls last", false)]).unwrap_or(descending)
    }

    pub(super) fn over(&mut self) -> Result<Over> {
        Ok(if self.sees_parenthesis() { Over::Window(Box::new(self.window()?)) } else { Over::Named(self.word()?) })
    }

    pub(in crate::syntax) fn window(&mut self) -> Result<Window> {
        self.parenthesized(|reader| {
            let starts_clause = ["partition", "rows", "range", "groups"].iter().any(|word| reader.sees(word));
            Ok(Window {
                base: (reader.sees_identifier() && !starts_clause).then(|| reader.word()).transpose()?,
                partition: if reader.take("partition by") { reader.list(Self::expr)? } else { Vec::new() },
                order: reader.order_by()?,
                frame: reader.frame()?,
            })
        })
    }

    fn frame(&mut self) -> Result<Option<Frame>> {
        let units = [("rows", FrameUnit::Rows), ("range", FrameUnit::Range), ("groups", FrameUnit::Groups)];
        let Some(unit) = self.choose(units) else { return Ok(None) };
        let (has_end, start) = (self.take("between"), self.frame_bound()?);
        let end = if has_end { self.expect("and").and_then(|()| self.frame_bound())? } else { FrameBound::CurrentRow };
        let exclusion = self.choose([
            ("exclude no others", FrameExclusion::None),
            ("exclude current row", FrameExclusion::CurrentRow),
            ("exclude group", FrameExclusion::Group),
            ("exclude ties", FrameExclusion::Ties),
        ]);
        Ok(Some(Frame { unit, start, end, exclusion: exclusion.unwrap_or(FrameExclusion::None) }))
    }

    fn frame_bound(&mut self) -> Result<FrameBound> {
        if self.take("current row") {
            return Ok(FrameBound::CurrentRow);
        }
        let is_unbounded = matches!(self.peek(1), Token::Word(_)) && self.take("unbounded");
        let offset = (!is_unbounded).then(|| self.expr()).transpose()?;
        if self.take("preceding") {
            return Ok(FrameBound::Preceding(offset));
        }
        self.expect("following").map(|()| FrameBound::Following(offset))
    }
}
