//! Indexes and constraints.

use std::sync::Arc;

use minuet_types::{Result, Value, interrupt};

use super::vector;
use crate::access::SUPERUSER;
use crate::system::class::attribute_number;
use crate::system::constraint::{Constraint, Rule, domain_checks};
use crate::system::origin::Origin;
use crate::system::spelling::{self, Style, in_parentheses, referential_action};
use crate::system::{Context, builtin};
use crate::{Deferral, ForeignKey, Index, IndexRole, IndexState, Oid, OperatorClass, StoredSql, Table};

views! {
    2610 pg_catalog.pg_index(context) for (origin, table, index) in indexes(context)? => {
        indexrelid: OID = origin.listed(index.oid)?,
        indrelid: OID = origin.listed(table.oid)?,
        indnatts: INT2 = (index.keys.len() + index.included.len()) as i64,
        indnkeyatts: INT2 = index.keys.len() as i64,
        indisunique: BOOL = index.role != IndexRole::Plain && !index.is_exclusion(),
        indnullsnotdistinct: BOOL = index.nulls_clash,
        indisprimary: BOOL = index.is_primary(),
        indisexclusion: BOOL = index.is_exclusion(), indimmediate: BOOL = index.deferral() == Deferral::Never, indisclustered: BOOL = index.tuning.is_clustered,
        // A dump leaves out what is invalid, and nothing will ever rebuild a snapshot's index.
        indisvalid: BOOL = index.state == IndexState::Valid && origin.catalog.is_complete(&table, index.oid)
            || index.state == IndexState::Unbuilt && origin.version.branch().is_none(),
        indcheckxmin: BOOL = false, indisready: BOOL = true, indislive: BOOL = true,
        indisreplident: BOOL = index.tuning.replica_identity.is_some(),
        indkey: INT2VECTOR = vector(
            (index.keys.iter().map(|key| key.column).chain(index.included.iter().copied().map(Some)))
                .map(|column| column.map_or(0, attribute_number))
        ),
        indcollation: OIDVECTOR = vector(index.key_sources(&table).map(|(_, ty)| builtin::collation(ty))),
        indclass: OIDVECTOR = vector(
            index.key_sources(&table).enumerate().map(|(key, (_, ty))| index.operator_class(key, ty).map_or(0, |class| class.oid))
        ),
        indoption: INT2VECTOR =
            vector(index.keys.iter().map(|key| i32::from(key.descending) | i32::from(key.nulls_first) << 1)),
        indexprs: TEXT = listed(&origin, &table, index.expressions.iter().map(|(sql, _)| sql))?,
        indpred: TEXT = listed(&origin, &table, index.predicate.iter())?,
    }
    12043 pg_catalog.pg_indexes(context) for (origin, table, index) in indexes(context)? => {
        schemaname: NAME = origin.schema_name(table.schema), tablename: NAME = &*table.name,
        indexname: NAME = &*index.name, tablespace: NAME,
        indexdef: TEXT = spelling::index(context, &origin, &table, &index, Style::Exact)?,
    }
    2606 pg_catalog.pg_constraint(context) for row in constraints(context)? => {
        oid: OID = row.oid, conname: NAME = &*row.name, connamespace: OID = row.schema,
        contype: CHAR = row.on_table().map_or("c", |each| each.kind().0),
        condeferrable: BOOL = row.on_table().is_some_and(|each| each.deferral() != Deferral::Never),
        condeferred: BOOL = row.on_table().is_some_and(|each| each.deferral() == Deferral::Initially),
        convalidated: BOOL = !row.is_unproven,
        conrelid: OID = row.listed(|each| Some(each.table.oid))?,
        contypid: OID = if let Holder::Domain(domain) = row.holder { domain.0 } else { 0 },
        conindid: OID = row.listed(|each| each.index().map(|index| index.oid))?,
        conparentid: OID = row.listed(|each| each.parent())?,
        confrelid: OID = row.listed(|each| each.foreign_key().map(|key| key.parent))?,
        confupdtype: CHAR = row.foreign_key().map_or(" ", |key| referential_action(key.on_update).0),
        confdeltype: CHAR = row.foreign_key().map_or(" ", |key| referential_action(key.on_delete).0),
        confmatchtype: CHAR = row.foreign_key().map_or(" ", |key| if key.is_match_full { "f" } else { "s" }),
        conislocal: BOOL = row.on_table().is_none_or(Constraint::is_local),
        coninhcount: INT4 = row.on_table().map_or(0, Constraint::inheritance_count) as i64,
        connoinherit: BOOL = row.on_table().is_some_and(Constraint::is_private),
        conkey: [INT2] = row.on_table().and_then(|each| attribute_numbers(&each.columns())),
        confkey: [INT2] = row.foreign_key().and_then(|key| attribute_numbers(&key.parent_columns)),
        conpfeqop: [OID], conppeqop: [OID], conffeqop: [OID],
        confdelsetcols: [INT2] = row.foreign_key().and_then(|key| attribute_numbers(&key.columns_set_on_delete())),
        conexclop: [OID],
        conbin: TEXT = row.condition.as_deref(),
    }
    2616 pg_catalog.pg_opclass(context) for (class, schema) in operator_classes(context)? => {
        oid: OID = class.oid, opcmethod: OID = class.method.oid(), opcname: NAME = &*class.name,
        opcnamespace: OID = schema, opcowner: OID = SUPERUSER.0, opcfamily: OID = 0, opcintype: OID = class.input,
        opcdefault: BOOL = class.is_default, opckeytype: OID = 0,
    }
}

/// A constraint of a table or of a domain.
pub(super) struct ConstraintRow<'a> {
    oid: u32,
    pub name: String,
    schema: u32,
    pub schema_name: String,
    /// Of a check.
    pub condition: Option<String>,
    is_unproven: bool,
    holder: Holder<'a>,
}

enum Holder<'a> {
    Table(Constraint<'a>),
    Domain(Oid),
}

impl ConstraintRow<'_> {
    fn on_table(&self) -> Option<&Constraint<'_>> {
        if let Holder::Table(constraint) = &self.holder { Some(constraint) } else { None }
    }

    fn foreign_key(&self) -> Option<&ForeignKey> {
        self.on_table()?.foreign_key()
    }

    /// 0 for none.
    fn listed(&self, object: impl Fn(&Constraint) -> Option<Oid>) -> Result<u32> {
        self.on_table().and_then(|each| Some(each.origin.listed(object(each)?))).unwrap_or(Ok(0))
    }
}

pub(super) fn constraints<'a>(context: &'a Context<'a>) -> Result<Vec<ConstraintRow<'a>>> {
    let of_tables = Constraint::all(context)?.into_iter().map(|each| {
        let (oid, name, schema) = (each.oid()?, each.name().to_owned(), each.origin.listed(each.table.schema)?);
        let condition = match &each.rule {
            Rule::Check(check) => Some(in_parentheses(&each.origin, &check.expression, Some(&each.table))?),
            _ => None,
        };
        Ok(ConstraintRow {
            oid,
            name,
            schema,
            schema_name: each.schema_name(),
            condition,
            is_unproven: each.is_unproven(),
            holder: Holder::Table(each),
        })
    });
    let of_domains = domain_checks(context)?.into_iter().map(|(origin, domain, check)| {
        let (schema, schema_name) = (origin.listed(domain.schema)?, origin.schema_name(domain.schema));
        let (condition, holder) = (Some(in_parentheses(&origin, &check.expression, None)?), Holder::Domain(domain.oid));
        Ok(ConstraintRow {
            oid: check.oid.0,
            name: check.name,
            schema,
            schema_name,
            condition,
            is_unproven: check.is_unproven,
            holder,
        })
    });
    of_tables.chain(of_domains).collect()
}

type ListedIndex<'a> = (Origin<'a>, Arc<Table>, Arc<Index>);

fn indexes<'a>(context: &'a Context<'a>) -> Result<Vec<ListedIndex<'a>>> {
    let mut all = Vec::new();
    for origin in Origin::all(context)? {
        interrupt::poll()?;
        for table in origin.tables() {
            all.extend(table.indexes.iter().map(|index| (origin.clone(), table.clone(), index.clone())));
        }
    }
    Ok(all)
}

/// None if there are no expressions.
pub(super) fn listed<'s>(
    origin: &Origin,
    table: &Table,
    sql: impl Iterator<Item = &'s StoredSql>,
) -> Result<Option<String>> {
    let all: Vec<String> = sql.map(|sql| in_parentheses(origin, sql, Some(table))).collect::<Result<_>>()?;
    Ok((!all.is_empty()).then(|| all.join(", ")))
}

fn attribute_numbers(positions: &[usize]) -> Option<Value> {
    let numbers = positions.iter().map(|position| attribute_number(*position).into());
    (!positions.is_empty()).then(|| Value::array(numbers.collect()))
}

/// Each with its schema.
fn operator_classes(context: &Context) -> Result<Vec<(&'static OperatorClass, u32)>> {
    let mut all = Vec::new();
    for class in OperatorClass::all() {
        let schema = if class.extension.is_some() {
            super::auxiliaries::schema_of_extension(context, class.extension)?
        } else {
            Some(builtin::PG_CATALOG)
        };
        all.extend(schema.map(|schema| (class, schema)));
    }
    Ok(all)
}
