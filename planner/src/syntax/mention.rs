//! Finding and replacing the names in stored expressions and queries.

use std::ops::Range;

use minuet_catalog::Name;
use minuet_types::{Result, Type, quote_ident, quote_literal};

use super::ast::{Call, DataType, Expr, Literal, Path, Span};
use super::reader::read;
use super::{TypeName, bytes_of, parse_name, type_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MentionKind {
    /// An enum or a domain.
    Type,
    /// In a string that is cast to `regclass`, or passed to a function of sequences.
    Relation,
}

/// An object's name in an expression.
pub struct Mention {
    pub at: Range<usize>,
    pub kind: MentionKind,
    pub name: Name,
}

/// What the reader notes as it goes.
#[derive(Debug, Default)]
pub(super) struct Mentions {
    pub columns: Vec<Path>,
    objects: Vec<(Span, MentionKind, Name)>,
}

impl Mentions {
    pub fn note_cast(&mut self, value: &Expr, data_type: &DataType) {
        if let Ok(TypeName::User { name, .. }) = TypeName::of(data_type) {
            self.objects.push((TypeName::span_of(data_type), MentionKind::Type, name));
        } else if type_of(data_type).is_ok_and(|ty| ty == Type::REGCLASS) {
            self.note_relation(value);
        }
    }

    pub fn note_call(&mut self, call: &Call) {
        if let ("nextval" | "currval" | "setval", [sequence, ..]) = (call.name.last(), &call.args[..]) {
            self.note_relation(sequence);
        }
    }

    fn note_relation(&mut self, value: &Expr) {
        if let Expr::Literal(Literal::String(text), span) = value {
            self.objects.extend(parse_name(text).map(|name| (*span, MentionKind::Relation, name)));
        }
    }

    fn of(sql: &str, is_query: bool) -> Result<Mentions> {
        read(sql, "", |reader| {
            reader.context.mentions.replace(Some(Mentions::default()));
            if is_query { reader.query().map(drop) } else { reader.expr().map(drop) }?;
            Ok(reader.context.mentions.take().unwrap_or_default())
        })
    }
}

/// In the order of the text.
pub fn mentions(sql: &str, is_query: bool) -> Result<Vec<Mention>> {
    let objects = Mentions::of(sql, is_query)?.objects.into_iter();
    let mut found: Vec<_> =
        objects.filter_map(|(span, kind, name)| Some(Mention { at: bytes_of(sql, span)?, kind, name })).collect();
    found.sort_by_key(|mention| mention.at.start);
    Ok(found)
}

/// Replaces each name for which `respell` gives another.
pub fn respell(
    sql: &mut String,
    is_query: bool,
    mut respell: impl FnMut(MentionKind, &Name) -> Result<Option<Name>>,
) -> Result<()> {
    for Mention { at, kind, name } in mentions(sql, is_query)?.into_iter().rev() {
        let Some(Name { schema, name }) = respell(kind, &name)? else { continue };
        let spelled = schema.iter().chain([&name]).map(|part| quote_ident(part)).collect::<Vec<_>>().join(".");
        sql.replace_range(at, &if kind == MentionKind::Type { spelled } else { quote_literal(&spelled) });
    }
    Ok(())
}

/// Rewrites an expression so that each column has its new name, and no qualifier.
pub fn rename_columns(sql: &mut String, rename: impl Fn(String) -> String) -> Result<()> {
    for column in Mentions::of(sql, false)?.columns.iter().rev() {
        let new = rename(column.last().to_owned());
        if let Some(at) = bytes_of(sql, column.span).filter(|_| new != column.last() || column.parts.len() > 1) {
            sql.replace_range(at, &quote_ident(&new));
        }
    }
    Ok(())
}
