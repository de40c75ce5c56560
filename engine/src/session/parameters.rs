//! Parameters whose types are the user's own: enums and domains.

use std::sync::Arc;

use minuet_catalog::{Catalog, Oid, system};
use minuet_executor::Executor;
use minuet_types::{Error, Result, Type, Value, error};

use super::Session;
use crate::context::Context;
use crate::prepared::{Declared, Prepared};

/// As in PostgreSQL, lower oids belong to the system.
const FIRST_USER_OID: u32 = 16_384;

impl Session {
    pub(crate) fn declared_by_oids(&mut self, oids: &[u32]) -> Result<Declared> {
        let mut declared = Declared::default();
        for oid in oids.iter().copied() {
            let unsupported = || Error::unsupported(format_args!("the parameter type with OID {oid}"));
            match oid {
                0 => declared.push(Type::UNKNOWN, None),
                1..FIRST_USER_OID => declared.push(Type::from_oid(oid).ok_or_else(unsupported)?, None),
                _ => {
                    self.require_unfailed()?;
                    self.note_arrival();
                    let (ty, catalog) = self.inspect(|context| find_user_type(context, oid))?;
                    declared.push(ty.unmodified(), catalog.domains(Some(Oid(oid))).next().map(|_| Oid(oid)));
                }
            }
        }
        Ok(declared)
    }

    /// The value of one parameter, which `read` makes for its type. A domain's constraints are checked.
    pub fn read_parameter(
        &mut self,
        statement: &Prepared,
        position: usize,
        read: impl Fn(&mut Session, Type) -> Result<Value>,
    ) -> Result<Value> {
        let ty = statement.parameters()[position];
        let value = match read(self, ty) {
            // The label may have been added since the statement was prepared.
            Err(_) if ty.enumeration().is_some() => {
                self.note_arrival();
                self.inspect(|context| refresh_enums(context, statement))?;
                let ty = statement.parameters()[position];
                read(self, ty)?
            }
            read => read?,
        };
        let Some(domain) = statement.domain_of(position) else { return Ok(value) };
        self.note_arrival();
        self.inspect(|context| admit_to_domain(context, value, domain))
    }
}

/// The type of the values of the enum, array of an enum or domain with this oid, and a catalog that has it.
fn find_user_type(context: &Context, oid: u32) -> Result<(Type, Arc<Catalog>)> {
    context.attempt.catch_up()?;
    let found = context.with_system(|system| system::user_type_of(system, oid))?;
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "type with OID {oid} does not exist"))
}

fn admit_to_domain(context: &Context, value: Value, domain: Oid) -> Result<Value> {
    let (ty, catalog) = find_user_type(context, domain.0)?;
    let value = minuet_types::cast(value, ty.unmodified(), ty, minuet_types::Coercion::Assignment, &context.env)?;
    let rule = context.binder("").domain_rule(&catalog, domain, ty)?;
    let mut executor = Executor::without_query(context.transaction, &context.env, context);
    executor.eval_on_row(&rule, 0, std::slice::from_ref(&value)).map(|_| value)
}

/// Gives the statement's parameters today's definitions of their enums.
fn refresh_enums(context: &Context, statement: &Prepared) -> Result<()> {
    let mut declared = statement.declared_types().unwrap_or_default();
    for ty in declared.iter_mut().filter(|ty| ty.enumeration().is_some()) {
        *ty = find_user_type(context, ty.oid())?.0;
    }
    let inferred = statement.infer_parameters(context, Some(declared.clone()))?.unwrap_or(declared);
    let mut types = statement.parameters().to_vec();
    for (old, new) in types.iter_mut().zip(inferred).filter(|(old, new)| old.is_same(*new)) {
        *old = new;
    }
    statement.expect_parameters(&types);
    Ok(())
}
