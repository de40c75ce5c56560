//! `read_csv` and `read_parquet`, whose columns are those of their files.

use minuet_catalog::access::READ_SERVER_FILES;
use minuet_files::{CsvRequest, Request};
use minuet_types::{Coercion, Error, Result, SqlState, Type, bail, error};

use super::derived;
use crate::bind::call::refuse_modifiers;
use crate::bind::scope::{Clause, Scope, Source};
use crate::bind::{Binder, refuse};
use crate::syntax::{ast, type_of};
use crate::{Node, Plan, PureScope};

pub(super) fn reads_files(function: &str) -> bool {
    matches!(function, "read_csv" | "read_parquet")
}

impl Binder<'_> {
    pub(super) fn files(
        &mut self,
        name: &str,
        call: &ast::Call,
        definitions: &[(String, ast::DataType)],
    ) -> Result<(Plan, Source)> {
        refuse_modifiers(call)?;
        refuse(&[(call.is_variadic, "VARIADIC in this call"), (self.recorder.is_some(), "a view over a file")])?;
        if !self.permissions.guard().acts_as(READ_SERVER_FILES)? {
            return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied for function {name}")
                .with_hint("It takes a superuser, or a member of pg_read_server_files."));
        }
        let root = self.files.ok_or_else(|| {
            error!(INSUFFICIENT_PRIVILEGE, "this server may read no files").with_hint("Start it with --file-root DIR.")
        })?;
        let [path] = &call.args[..] else { bail!(UNDEFINED_FUNCTION, "function {name} takes one path") };
        let request = match name {
            "read_csv" => Request::Csv(self.csv_request(&call.named_args, definitions)?),
            _ if !call.named_args.is_empty() => bail!(UNDEFINED_FUNCTION, "function {name} takes no named argument"),
            _ if !definitions.is_empty() => bail!(SYNTAX_ERROR, "a column definition list is not allowed for {name}"),
            _ => Request::Parquet,
        };
        let table = root.open(&self.file_argument(path)?, request)?;
        // The files may have other columns by the next run.
        self.is_reusable = false;
        self.notices
            .extend(table.remarks.iter().map(|remark| Error::new(SqlState::SUCCESSFUL_COMPLETION, remark.clone())));
        let ids: Vec<_> = table.columns.iter().map(|(name, ty)| self.columns.add(name, *ty)).collect::<Result<_>>()?;
        let source = derived(name.to_owned(), self.columns.named(&ids));
        Ok((Plan::new(Node::Files { table, columns: ids.into_iter().enumerate().collect() }, Vec::new()), source))
    }

    fn csv_request(
        &mut self,
        options: &[(String, ast::Expr)],
        definitions: &[(String, ast::DataType)],
    ) -> Result<CsvRequest> {
        let mut request = CsvRequest::default();
        for (index, (name, value)) in options.iter().enumerate() {
            if options[..index].iter().any(|(earlier, _)| earlier == name) {
                bail!(SYNTAX_ERROR, "argument name \"{name}\" used more than once");
            }
            request.set(name, &self.file_argument(value)?)?;
        }
        for (name, data_type) in definitions {
            request.declared.push((name.clone(), type_of(data_type)?));
        }
        Ok(request)
    }

    /// As text.
    fn file_argument(&mut self, argument: &ast::Expr) -> Result<String> {
        let clause = Clause { subqueries: false, ..Clause::plain("a file's path or option") };
        let value = self.in_level(Scope::default(), clause, |binder| binder.expr(argument))?;
        let text = self.coercer.coerce(value, Type::TEXT, Coercion::Explicit)?;
        if !text.is_pure() || !text.columns().is_empty() {
            return Err(error!(FEATURE_NOT_SUPPORTED, "a file's path and options must be constants")
                .with_detail("They decide the columns of the result."));
        }
        match text.eval(&mut PureScope::new(self.env, self.columns.count()))?.as_str() {
            Some(text) => Ok(text.to_owned()),
            None => bail!(NULL_VALUE_NOT_ALLOWED, "a file's path and options must not be null"),
        }
    }
}
