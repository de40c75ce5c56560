//! Casts to named types, and holding a value to a domain's constraints.

use std::sync::Arc;

use minuet_catalog::{Catalog, Oid, Piece, StoredSql, UserType, type_object};
use minuet_types::{Coercion, Result, Type, resolve_function};

use super::Binder;
use super::from::derived;
use super::scope::{Clause, Scope};
use crate::syntax::TypeName;
use crate::syntax::ast;
use crate::{ColumnId, Comparison, Expr, Op, RowExprs};

impl Binder<'_> {
    /// Casts to a named type. `bind` is given the type of the values.
    pub(super) fn cast_to(
        &mut self,
        data_type: &ast::DataType,
        bind: impl FnOnce(&mut Self, Type) -> Result<Expr>,
    ) -> Result<Expr> {
        let (ty, domain) = self.resolver.resolve_type(&TypeName::of(data_type)?)?;
        if let Some(recorder) = &mut self.recorder
            && let Some(oid) = domain.as_ref().map(|(_, oid)| *oid).or(type_object(ty))
        {
            recorder.name(TypeName::span_of(data_type), Piece::Type(oid));
        }
        let value = bind(self, ty).and_then(|value| self.within_field_domains(value))?;
        let Some((catalog, domain)) = domain else { return Ok(value) };
        self.within_domain(value, &catalog, Some(domain))
    }

    /// The value, after a test that it belongs to the domain, if there is one.
    pub(super) fn within_domain(&mut self, value: Expr, catalog: &Arc<Catalog>, domain: Option<Oid>) -> Result<Expr> {
        let (Some(domain), ty) = (domain, value.ty) else { return Ok(value) };
        let local = self.columns.add_of_domain(ty, domain)?;
        let (test, same) = (self.conformity(catalog, domain, local)?, self.columns.expr(local));
        let checked = Expr::new(Op::Case, vec![test, same.clone(), same], ty);
        Ok(Expr::new(Op::Let(local), vec![value, checked], ty))
    }

    /// A newly made row of a named type, after a test that its fields belong to their domains.
    pub(super) fn within_field_domains(&mut self, value: Expr) -> Result<Expr> {
        let ty = value.ty;
        let Some(relation) = ty.relation().filter(|_| !ty.is_array) else { return Ok(value) };
        let catalog = self.resolver.catalog_of_types()?;
        let columns = catalog.table(Oid(relation)).into_iter().flat_map(|table| table.live_columns());
        let domains = Vec::from_iter(columns.filter_map(|(_, column)| Some((&column.name, column.domain?))));
        if domains.is_empty() {
            return Ok(value);
        }
        let (local, mut tests) = (self.columns.add("row", ty)?, Vec::new());
        let same = self.columns.expr(local);
        for (name, domain) in domains {
            let field = super::whole_row::field(same.clone(), name)?;
            let own = self.columns.add_of_domain(field.ty, domain)?;
            tests.push(Expr::new(Op::Let(own), vec![field, self.conformity(&catalog, domain, own)?], Type::BOOL));
        }
        let arms = vec![same.clone().null_test(), same.clone(), Expr::all(tests), same.clone(), same];
        Ok(Expr::new(Op::Let(local), vec![value, Expr::new(Op::Case, arms, ty)], ty))
    }

    /// A condition that is true of a value of the domain, and raises the error for any other.
    pub(super) fn conformity(&mut self, catalog: &Arc<Catalog>, domain: Oid, value: ColumnId) -> Result<Expr> {
        let catalog = self.resolver.catalog_with(catalog, domain)?;
        let array = self.columns.expr(value);
        if let Some(element) = array.ty.element().filter(|_| catalog.is_array_of_domain(array.ty, Some(domain))) {
            let each = self.columns.add("element", element)?;
            let fails = Expr::new(
                Op::AnyElement(each),
                vec![array, self.conformity(&catalog, domain, each)?.negated()],
                Type::BOOL,
            );
            return Ok(Expr::compare(fails, Comparison::NotDistinct, Expr::boolean(true)).negated());
        }
        let name = catalog.user_type(domain).map_or("", |ty| &ty.name);
        let mut tests = Vec::new();
        for (_, level) in catalog.domains(Some(domain)).collect::<Vec<_>>().into_iter().rev() {
            tests.extend(level.not_null.then(|| (self.columns.expr(value).null_test().negated(), "")));
            for check in &level.checks {
                tests.push((self.domain_check(&catalog, &check.expression, value)?, &check.name));
            }
        }
        let function = Arc::new(resolve_function("domain_check", &[Type::BOOL, Type::TEXT, Type::TEXT])?);
        let call = |(test, constraint): (Expr, &str)| {
            let args = vec![test, Expr::constant(name, Type::TEXT), Expr::constant(constraint, Type::TEXT)];
            Expr::new(Op::Call(function.clone()), args, Type::BOOL)
        };
        Ok(Expr::all(tests.into_iter().map(call).collect()))
    }

    /// [`Self::conformity`] over a row of one value. The binder must be new.
    pub fn domain_rule(mut self, catalog: &Arc<Catalog>, domain: Oid, ty: Type) -> Result<RowExprs> {
        let value = self.columns.add("value", ty)?;
        let exprs = vec![self.conformity(catalog, domain, value)?];
        Ok(RowExprs { exprs, slots: self.columns.count() })
    }

    fn domain_check(&mut self, catalog: &Arc<Catalog>, sql: &StoredSql, value: ColumnId) -> Result<Expr> {
        let scope = Scope::of(derived(String::new(), vec![("value".to_owned(), value)]));
        let clause = Clause { subqueries: false, ..Clause::plain("check constraints") };
        let check = self.resolver.stored_expr(catalog, None, sql)?;
        self.in_stored_text(catalog, scope, clause, |binder| binder.condition("CHECK", &check))
    }

    /// Fails unless a domain's checks and default suit its type.
    pub fn verify_domain(&mut self, catalog: &Arc<Catalog>, domain: &UserType) -> Result<()> {
        let value = self.columns.add("value", domain.ty)?;
        self.conformity(catalog, domain.oid, value)?;
        let column = minuet_catalog::Column::new(domain.oid, &domain.name, domain.ty);
        let column = minuet_catalog::Column { domain: Some(domain.oid), ..column };
        let default = self.default_of(self.names.home.line(), catalog, &column)?;
        self.coercer.coerce(default, domain.ty, Coercion::Assignment).map(drop)
    }
}
