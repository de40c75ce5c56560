//! The functions in FROM that compare versions. Their columns follow a table's, so no fixed signature fits them.

use std::sync::Arc;

use minuet_catalog::{Name, Table, Version};
use minuet_types::{Result, Type, bail, error};

use super::Binder;
use super::from::derived;
use super::scope::Source;
use crate::syntax::ast;
use crate::syntax::parse_name;
use crate::{Expr, Node, Plan, PureScope, TableFunction};

type Columns = Vec<(String, Type)>;

/// Each function's name and arguments.
const SIGNATURES: [(&str, &str); 7] = [
    ("blame", "table, primary key value, ..."),
    ("diff", "table, old version, new version"),
    ("diff_summary", "old version, new version"),
    ("history", "table, primary key value, ..."),
    ("merge_conflicts", "source branch, target branch"),
    ("merge_preview", "source branch, target branch"),
    ("schema_diff", "target version, source version"),
];

pub(super) fn is_table_function(function: &str) -> bool {
    SIGNATURES.iter().any(|(name, _)| *name == function)
}

impl Binder<'_> {
    pub(super) fn table_function(&mut self, function: &str, args: &[ast::Expr]) -> Result<(Plan, Source)> {
        self.is_reusable = false;
        let (called, args, columns) = self.table_function_call(function, args)?;
        let named = columns.into_iter().map(|(name, ty)| self.columns.add(&name, ty).map(|column| (name, column)));
        let named: Vec<_> = named.collect::<Result<_>>()?;
        let columns = named.iter().map(|(_, column)| *column).collect();
        Ok((
            Plan::new(Node::TableFunction { function: called, args, columns }, Vec::new()),
            derived(function.to_owned(), named),
        ))
    }

    fn table_function_call(
        &mut self,
        function: &str,
        args: &[ast::Expr],
    ) -> Result<(TableFunction, Vec<Expr>, Columns)> {
        let mut texts = |args: &[ast::Expr]| -> Result<Vec<Expr>> {
            args.iter().map(|arg| self.argument_of(function, arg, Type::TEXT)).collect()
        };
        match (function, args) {
            ("diff", [table, _, _]) => {
                let versions = texts(&args[1..])?;
                let name = self.table_argument(table)?;
                let (old, new) = (self.known_version(&versions[0])?, self.known_version(&versions[1])?);
                let [old, new] = self.names.table_in_both(&name, [&old, &new])?;
                let (old, new) = old.clone().or(new.clone()).zip(new.or(old)).ok_or_else(|| name.undefined())?;
                refuse_partitioned(function, &new)?;
                let columns = [fixed(&[("change", Type::TEXT)]), prefixed("old_", &old), prefixed("new_", &new)];
                Ok((TableFunction::Diff { name, old, new }, versions, columns.concat()))
            }
            ("diff_summary", [_, _]) => {
                let counts = ["inserted", "updated", "deleted"].map(|name| (name, Type::INT8));
                let columns = [&[("table_name", Type::TEXT)], &counts[..], &[("schema_changed", Type::BOOL)]].concat();
                Ok((TableFunction::DiffSummary, texts(args)?, fixed(&columns)))
            }
            ("history", [table, key @ ..]) => {
                let (version, table, key) = self.row_argument(function, table, key)?;
                let snapshot =
                    [("snapshot_id", Type::INT8), ("snapshot_name", Type::TEXT), ("snapshot_time", Type::TIMESTAMPTZ)];
                let columns = [fixed(&snapshot), fixed(&[("change", Type::TEXT)]), prefixed("", &table)].concat();
                Ok((TableFunction::History { version, table }, key, columns))
            }
            ("blame", [table, key @ ..]) => {
                let (version, table, key) = self.row_argument(function, table, key)?;
                let columns = fixed(&[
                    ("column_name", Type::TEXT),
                    ("id", Type::TEXT),
                    ("committed_at", Type::TIMESTAMPTZ),
                    ("role", Type::NAME),
                    ("message", Type::TEXT),
                    ("kind", Type::TEXT),
                ]);
                Ok((TableFunction::Blame { version, table }, key, columns))
            }
            ("schema_diff", [_, _]) => {
                let columns = ["object_type", "object_name", "change", "ddl"];
                Ok((TableFunction::SchemaDiff, texts(args)?, fixed(&columns.map(|name| (name, Type::TEXT)))))
            }
            ("merge_preview", [_, _]) => {
                let counts = ["inserted", "updated", "deleted", "conflicts"].map(|name| (name, Type::INT8));
                let columns = [&[("table_name", Type::TEXT)], &counts[..]].concat();
                Ok((TableFunction::MergePreview, texts(args)?, fixed(&columns)))
            }
            ("merge_conflicts", [_, _]) => {
                let columns = ["table_name", "kind", "key", "column_name", "base", "ours", "theirs", "detail"];
                Ok((TableFunction::MergeConflicts, texts(args)?, fixed(&columns.map(|name| (name, Type::TEXT)))))
            }
            _ => {
                let expected = SIGNATURES.iter().find(|(name, _)| *name == function).map_or("", |(_, args)| args);
                Err(error!(UNDEFINED_FUNCTION, "function minuet.{function} does not take {} arguments", args.len())
                    .with_hint(format!("Call it as minuet.{function}({expected}).")))
            }
        }
    }

    fn row_argument(
        &mut self,
        function: &str,
        table: &ast::Expr,
        key: &[ast::Expr],
    ) -> Result<(Version, Arc<Table>, Vec<Expr>)> {
        let name = self.table_argument(table)?;
        let table = self.names.find_table(&name, None)?.ok_or_else(|| name.undefined())?;
        refuse_partitioned(function, &table)?;
        let Some(primary) = table.primary_key() else {
            return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "table \"{}\" has no primary key", table.name)
                .with_hint("minuet.diff shows the changes to any table."));
        };
        if key.len() != primary.keys.len() {
            let names = table.column_names(primary.columns()).join(", ");
            bail!(UNDEFINED_FUNCTION, "minuet.{function} needs one value for each column of the primary key ({names})");
        }
        // Without its modifier, so that a value which does not fit finds no row, and is not rounded to another's key.
        let types = primary.columns().map(|column| table.columns[column].ty.unmodified());
        let key = key.iter().zip(types).map(|(value, ty)| self.argument_of(function, value, ty));
        let key = key.collect::<Result<_>>()?;
        Ok((self.names.version_of(&name), table, key))
    }

    fn table_argument(&mut self, arg: &ast::Expr) -> Result<Name> {
        match self.constant(arg, Type::TEXT, "a table's name")?.as_str() {
            Some(text) => parse_name(text),
            None => bail!(NULL_VALUE_NOT_ALLOWED, "the table's name must not be null"),
        }
    }

    /// The version whose definitions give the columns: the one named, or the session's if that is not yet known.
    fn known_version(&self, name: &Expr) -> Result<Version> {
        let is_known = name.is_pure() && name.columns().is_empty();
        let name = is_known.then(|| name.eval(&mut PureScope::new(self.env, self.columns.count()))).transpose()?;
        let name = name.as_ref().and_then(|name| name.as_str());
        name.map_or_else(|| Ok(self.names.home.clone()), |name| self.names.find_version(name, self.env))
    }
}

fn fixed(columns: &[(&str, Type)]) -> Columns {
    columns.iter().map(|(name, ty)| ((*name).to_owned(), *ty)).collect()
}

fn prefixed(prefix: &str, table: &Arc<Table>) -> Columns {
    table.live_columns().map(|(_, column)| (format!("{prefix}{}", column.name), column.ty)).collect()
}

/// It has no rows of its own, so the answer would be that nothing has changed.
fn refuse_partitioned(function: &str, table: &Table) -> Result<()> {
    if table.is_partitioned() {
        return Err(error!(
            FEATURE_NOT_SUPPORTED,
            "minuet.{function} does not take the partitioned table \"{}\"", table.name
        )
        .with_hint("Name one of its partitions."));
    }
    Ok(())
}
