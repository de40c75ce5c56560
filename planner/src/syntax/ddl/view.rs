//! Views and their options.

use minuet_catalog::{CheckOption, ViewOptions};
use minuet_types::{Env, Result, Type, bail, parse_text, quote_ident};
use sqlparser::tokenizer::Token;

use super::{Ddl, New, TableChange};
use crate::syntax::reader::Reader;

/// No value resets the option.
pub fn set_view_option(options: &mut ViewOptions, name: &str, value: Option<&str>) -> Result<()> {
    let switch = || match value.map(|value| parse_text(value, Type::BOOL, &Env::default())).transpose() {
        Ok(value) => Ok(value.and_then(|value| value.as_bool())),
        Err(_) => bail!(INVALID_PARAMETER_VALUE, "invalid value for boolean option \"{name}\""),
    };
    match (name, value.map(str::to_lowercase).as_deref()) {
        ("security_barrier", _) => options.is_barrier = switch()?,
        ("security_invoker", _) => options.is_invoker = switch()?,
        ("check_option", None) => options.check = None,
        ("check_option", Some("local")) => options.check = Some(CheckOption::Local),
        ("check_option", Some("cascaded")) => options.check = Some(CheckOption::Cascaded),
        ("check_option", Some(other)) => {
            bail!(INVALID_PARAMETER_VALUE, "invalid value for enum option \"check_option\": {other}")
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{name}\""),
    }
    Ok(())
}

impl Reader<'_, '_> {
    pub(super) fn create_view(&mut self, new: New, or_replace: bool, is_recursive: bool) -> Result<Ddl> {
        let (columns, mut options) = (self.optional_list(Self::identifier)?, ViewOptions::default());
        for (name, value) in if self.take("with") { self.view_options(true)? } else { Vec::new() } {
            set_view_option(&mut options, &name, value.as_deref())?;
        }
        let mut query = self.expect("as").and_then(|()| self.text_of(Self::query))?;
        if is_recursive {
            let (name, list) =
                (quote_ident(&new.name.name), Vec::from_iter(columns.iter().map(|name| quote_ident(name))).join(", "));
            query = format!("WITH RECURSIVE {name} ({list}) AS ({query}) SELECT {list} FROM {name}");
        }
        let check = self.choose([
            ("with check option", CheckOption::Cascaded),
            ("with cascaded check option", CheckOption::Cascaded),
            ("with local check option", CheckOption::Local),
        ]);
        options.check = check.or(options.check);
        Ok(Ddl::CreateView { new, or_replace, columns, query, options })
    }

    fn view_options(&mut self, have_values: bool) -> Result<Vec<(String, Option<String>)>> {
        self.parenthesized(|reader| {
            reader.list(|reader| {
                let name = reader.word()?;
                let value = if have_values && reader.take_token(Token::Eq) {
                    reader.option_value()?
                } else {
                    "true".to_owned()
                };
                Ok((name, have_values.then_some(value)))
            })
        })
    }

    pub(super) fn view_change(&mut self) -> Result<TableChange> {
        match (*self.peek(1) == Token::LParen).then(|| self.choose([("set", true), ("reset", false)])).flatten() {
            Some(have_values) => self.view_options(have_values).map(TableChange::ViewOptions),
            None => self.table_change(),
        }
    }
}
