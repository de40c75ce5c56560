//! Configurations and dictionaries as arguments.
//!
//! The functions of text search read no catalog, so that they run anywhere and can be indexed. They are given a
//! definition's text in place of its oid.

use minuet_catalog::{CONFIGURATION, DICTIONARY};
use minuet_types::{Coercion, Env, Result, Type, parse_text};
use serde_json::Map;

use super::ExprBuilder;
use crate::{Expr, Op};

impl ExprBuilder<'_, '_> {
    /// For a `regconfig` or a `regdictionary`.
    pub(super) fn search_definition(&mut self, reference: Expr) -> Result<Expr> {
        let (kind, function) = if reference.ty == Type::REGCONFIG {
            (CONFIGURATION, "ts_config_text")
        } else {
            (DICTIONARY, "ts_dict_text")
        };
        let name = match reference.unlabelled() {
            Expr { op: Op::Call(call), args, .. } if call.function.name == "reg_in" => args[0].clone(),
            _ => self
                .coercer
                .convert(reference, Type::OID)
                .and_then(|oid| self.coercer.coerce(oid, Type::TEXT, Coercion::Explicit))?,
        };
        let names = self.coercer.names();
        let catalog = self.text_catalog.filter(|own| own.search_definitions().next().is_some()).cloned();
        let catalog = catalog.map_or_else(|| names.catalog(&names.home), Ok)?;
        let (mut known, path) = (Map::new(), Vec::from_iter(names.search_path(None)));
        let mut all = Vec::from_iter(
            catalog.auxiliaries_of(kind).filter_map(|each| Some((&*catalog.schema(each.schema)?.name, each))),
        );
        // Of those that share a bare name, the first in the search path is entered last.
        all.sort_by_key(|(schema, _)| std::cmp::Reverse(path.iter().position(|entry| entry == schema)));
        for (schema, each) in all {
            let keys = [each.oid.0.to_string(), format!("{schema}.{}", each.name)].into_iter();
            let keys = keys.chain(path.contains(&schema).then(|| each.name.clone()));
            known.extend(keys.map(|key| (key, catalog.search_text(each).into())));
        }
        let known = parse_text(&serde_json::Value::from(known).to_string(), Type::JSONB, &Env::default())?;
        self.call(function, vec![name, Expr::constant(known, Type::JSONB)])
    }
}
