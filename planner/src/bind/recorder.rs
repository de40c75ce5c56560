//! What binding learns about a new definition's text, from which its stored form is made.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{Oid, Piece, Relation, StoredSql, Table, Version, ViewSource};
use minuet_types::{Coercion, Env, Type, Value, parse_text, quote_ident};
use sqlparser::tokenizer::Location;

use crate::syntax::ast::Span;
use crate::syntax::{byte_ranges, string_literal};
use crate::{ColumnId, Expr};

const DAY_MICROSECONDS: i64 = 86_400_000_000;

/// A relation that a view's own text reads.
pub(super) struct SourceUse {
    pub version: Version,
    pub schema: String,
    pub relation: Relation,
    pub source: ViewSource,
    /// Where its name stands in the text.
    pub span: Span,
    pub has_alias: bool,
    /// The ids of the source's columns.
    pub columns: Vec<ColumnId>,
}

/// What becomes of `'now'`, `'today'` and their like.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Clock {
    /// They are the time at which the definition is made.
    #[default]
    Fold,
    /// They stay as text, as in a definition of format 1, whose time is not known.
    Keep,
}

/// Pieces that take the place of some of the text.
struct Hole {
    span: Span,
    pieces: Vec<Piece>,
    /// For a constant, the string that the span must hold. One that the parser made up has another token's span.
    string: Option<Arc<str>>,
}

#[derive(Default)]
pub(super) struct Recorder {
    /// The ids of the columns of the definition's table, by position. None if it has no table.
    columns: Option<Vec<Oid>>,
    /// Whether a constant keeps its type in a cast, because the column that gave it that type may get another.
    casts_constants: bool,
    clock: Clock,
    /// The strings in the text, by the address that each shares with its constant.
    strings: HashMap<usize, (Arc<str>, Span)>,
    holes: BTreeMap<Location, Hole>,
    sources: Vec<SourceUse>,
    /// The operators that the text uses.
    uses: Vec<Oid>,
    /// Whether a column keeps the `old` or `new` before its name.
    pub keeps_qualifiers: bool,
    /// Whether the text may have subqueries, and so names the columns of other tables too.
    pub is_policy: bool,
}

impl Recorder {
    pub fn new(table: Option<&Table>, casts_constants: bool, clock: Clock) -> Recorder {
        let columns = table.map(|table| table.columns.iter().map(|column| column.id).collect());
        Recorder { columns, casts_constants, clock, ..Recorder::default() }
    }

    /// For a name that means the table's column at this position, or else its whole row.
    pub fn column(&mut self, span: Span, position: Option<usize>) {
        if let Some(ids) =
            self.columns.as_ref().filter(|_| !self.is_policy && (position.is_some() || !self.keeps_qualifiers))
        {
            self.name(span, position.map_or(Piece::Row, |position| Piece::Column(ids[position])));
        }
    }

    /// For a name in a policy: a column's, or that of a whole row, which starts with `column`. The columns of the policy's own table have the first ids.
    pub fn policy_name(&mut self, span: Span, column: Option<ColumnId>, is_row: bool, is_in_subquery: bool) {
        if self.keeps_qualifiers {
            return self.rule_name(span, column.filter(|_| !is_row));
        }
        let Some(&id) = column.and_then(|column| self.columns.as_ref()?.get(column.0)) else { return };
        let pieces = match (is_row, is_in_subquery) {
            (true, _) => vec![Piece::Row],
            (false, true) => vec![Piece::Row, Piece::Text(".".to_owned()), Piece::Column(id)],
            (false, false) => vec![Piece::Column(id)],
        };
        self.holes.insert(span.start, Hole { span, pieces, string: None });
    }

    /// In a rule, the columns of `old` have the first ids, and those of `new` the next.
    fn rule_name(&mut self, span: Span, column: Option<ColumnId>) {
        let (Some(ids), Some(ColumnId(number))) = (&self.columns, column) else { return };
        if let Some(row) = ["old.", "new."].get(number / ids.len().max(1)).filter(|_| !ids.is_empty()) {
            let pieces = vec![Piece::Text((*row).to_owned()), Piece::Column(ids[number % ids.len()])];
            self.holes.insert(span.start, Hole { span, pieces, string: None });
        }
    }

    /// Follows [`Self::column`], for a name that has a qualifier.
    pub fn qualifier(&mut self, span: Span, qualifier: &str) {
        if let Some(hole) = self.holes.get_mut(&span.start).filter(|_| self.keeps_qualifiers) {
            hole.pieces.insert(0, Piece::Text(format!("{}.", quote_ident(qualifier))));
        }
    }

    pub fn uses(&mut self, operator: Oid) {
        if !self.uses.contains(&operator) {
            self.uses.push(operator);
        }
    }

    pub fn name(&mut self, span: Span, piece: Piece) {
        self.holes.insert(span.start, Hole { span, pieces: vec![piece], string: None });
    }

    /// For a column's name in a view. The name of its table is kept by the view, but that of the schema is not.
    pub fn drop_schema(&mut self, span: Span, table: &str, column: &str) {
        if self.columns.is_none() {
            self.name(span, Piece::Text(format!("{}.{}", quote_ident(table), quote_ident(column))));
        }
    }

    /// For an item of a select list that ends here, and is named after a type.
    pub fn alias(&mut self, end: Location, name: &str) {
        self.name(Span::new(end, end), Piece::Text(format!(" AS {}", quote_ident(name))));
    }

    pub fn folds_clock(&self) -> bool {
        self.clock == Clock::Fold
    }

    pub fn source(&mut self, source: SourceUse) {
        self.sources.push(source);
    }

    pub fn take_sources(&mut self) -> Vec<SourceUse> {
        std::mem::take(&mut self.sources)
    }

    /// For each literal as it is bound, when its type is not yet known.
    pub fn literal(&mut self, literal: &Expr, span: Span) {
        if let Some(Value::Text(text)) = literal.as_constant() {
            self.strings.insert(text.as_ptr().addr(), (text.clone(), span));
        }
    }

    pub fn has_string(&self, text: &Arc<str>) -> bool {
        self.strings.contains_key(&text.as_ptr().addr())
    }

    /// For each string that was read as a value of some type.
    pub fn constant(&mut self, text: &Arc<str>, value: &Value, ty: Type, coercion: Coercion, env: &Env) {
        if let Some(piece) = labels_of(value, ty) {
            return self.string(text, vec![piece]);
        }
        let is_time = matches!(ty.element().unwrap_or(ty).category(), 'D' | 'T');
        if is_time && (self.clock == Clock::Fold || !reads_clock(text, value, ty, env)) {
            let (ty, needs_cast) = (ty.unmodified(), self.casts_constants && coercion != Coercion::Explicit);
            let cast = needs_cast.then(|| Piece::Text(format!("::{}", ty.format())));
            self.string(text, [Piece::constant(value, ty)].into_iter().chain(cast).collect());
        }
    }

    pub fn string(&mut self, text: &Arc<str>, pieces: Vec<Piece>) {
        if let Some((string, span)) = self.strings.get(&text.as_ptr().addr()) {
            self.holes.insert(span.start, Hole { span: *span, pieces, string: Some(string.clone()) });
        }
    }

    /// Makes a piece of each of the names in a view's FROM. `sources` are the view's.
    pub fn place_sources(&mut self, uses: &[SourceUse], sources: &[ViewSource]) {
        for SourceUse { source, span, has_alias, .. } in uses {
            let is_meant = |each: &ViewSource| each.is_written(source.written_schema.as_deref(), &source.written_name);
            if let Some(index) = sources.iter().position(is_meant) {
                self.name(*span, Piece::Source { index, has_alias: *has_alias });
            }
        }
    }

    pub fn finish(self, sql: &str) -> StoredSql {
        let holes: Vec<Hole> = self.holes.into_values().filter(|hole| hole.span.start.line > 0).collect();
        let ranges = byte_ranges(sql, holes.iter().map(|hole| hole.span));
        let (mut pieces, mut copied) = (Vec::new(), 0);
        for (hole, at) in holes.into_iter().zip(ranges) {
            let is_there = |string: &str| string_literal(&sql[at.clone()]).as_deref() == Some(string);
            if at.start >= copied && hole.string.as_deref().is_none_or(is_there) {
                pieces.push(Piece::Text(sql[copied..at.start].to_owned()));
                pieces.extend(hole.pieces);
                copied = at.end;
            }
        }
        pieces
            .into_iter()
            .chain([Piece::Text(sql[copied..].to_owned())])
            .chain(self.uses.into_iter().map(Piece::Uses))
            .collect()
    }
}

/// For a value of an enum, or an array of them.
fn labels_of(value: &Value, ty: Type) -> Option<Piece> {
    let definition = ty.enumeration()?;
    let id_of = |value: &Value| {
        let Value::Enum(_, text) = value else { return None };
        definition.labels.iter().find(|label| label.text == **text).map(|label| Oid(label.oid))
    };
    let Some(array) = value.as_array() else {
        return Some(Piece::Label { ty: Oid(definition.oid), label: id_of(value)? });
    };
    let dimensions = array.dimensions().iter().map(|dimension| (dimension.lower, dimension.length)).collect();
    Some(Piece::Labels { ty: Oid(definition.oid), dimensions, labels: array.values().iter().map(id_of).collect() })
}

/// Whether the string would be another value at another time.
fn reads_clock(text: &str, value: &Value, ty: Type, env: &Env) -> bool {
    let later = env.transaction_start + DAY_MICROSECONDS * 5 / 2;
    let later = Env { transaction_start: later, statement_start: later, ..env.clone() };
    parse_text(text, ty, &later).ok().as_ref() != Some(value)
}
