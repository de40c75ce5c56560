//! Indexes and constraints.

use std::sync::Arc;

use minuet_types::{Result, Value};

use super::vector;
use crate::system::class::attribute_number;
use crate::system::constraint::{Constraint, Rule};
use crate::system::origin::Origin;
use crate::system::spelling::{self, Style, referential_action};
use crate::system::{Context, builtin};
use crate::{Index, IndexRole, Table};

views! {
    2610 pg_catalog.pg_index(context) for (origin, table, index) in indexes(context)? => {
        indexrelid: OID = origin.listed(index.oid)?,
        indrelid: OID = origin.listed(table.oid)?,
        indnatts: INT2 = index.keys.len() as i64,
        indnkeyatts: INT2 = index.keys.len() as i64,
        indisunique: BOOL = index.is_unique(),
        indnullsnotdistinct: BOOL = false,
        indisprimary: BOOL = index.role == IndexRole::PrimaryKey,
        indisexclusion: BOOL = false, indimmediate: BOOL = true, indisclustered: BOOL = false, indisvalid: BOOL = true,
        indcheckxmin: BOOL = false, indisready: BOOL = true, indislive: BOOL = true, indisreplident: BOOL = false,
        indkey: INT2VECTOR = vector(index.columns().map(attribute_number)),
        indcollation: OIDVECTOR = vector(index.columns().map(|at| builtin::collation(table.columns[at].ty))),
        indclass: OIDVECTOR = vector(index.columns().map(|_| 0)),
        indoption: INT2VECTOR =
            vector(index.keys.iter().map(|key| i32::from(key.descending) | i32::from(key.nulls_first) << 1)),
        indexprs: TEXT, indpred: TEXT,
    }
    12043 pg_catalog.pg_indexes(context) for (origin, table, index) in indexes(context)? => {
        schemaname: NAME = origin.schema_name(table.schema), tablename: NAME = &*table.name,
        indexname: NAME = &*index.name, tablespace: NAME,
        indexdef: TEXT = spelling::index(context, &origin, &table, &index, Style::Exact)?,
    }
    2606 pg_catalog.pg_constraint(context) for each in Constraint::all(context)? => {
        oid: OID = each.oid()?,
        conname: NAME = each.name(),
        connamespace: OID = each.origin.listed(each.table.schema)?,
        contype: CHAR = each.kind().0,
        condeferrable: BOOL = false, condeferred: BOOL = false, convalidated: BOOL = true,
        conrelid: OID = each.origin.listed(each.table.oid)?,
        contypid: OID = 0,
        conindid: OID = each.index().map_or(Ok(0), |index| each.origin.listed(index.oid))?,
        conparentid: OID = 0,
        confrelid: OID = each.foreign_key().map_or(Ok(0), |key| each.origin.listed(key.parent))?,
        confupdtype: CHAR = each.foreign_key().map_or(" ", |key| referential_action(key.on_update).0),
        confdeltype: CHAR = each.foreign_key().map_or(" ", |key| referential_action(key.on_delete).0),
        confmatchtype: CHAR = each.foreign_key().map_or(" ", |_| "s"),
        conislocal: BOOL = true, coninhcount: INT4 = 0,
        connoinherit: BOOL = !matches!(each.rule, Rule::Check(_)),
        conkey: [INT2] = attribute_numbers(&each.columns()),
        confkey: [INT2] = each.foreign_key().and_then(|key| attribute_numbers(&key.parent_columns)),
        conpfeqop: [OID], conppeqop: [OID], conffeqop: [OID], confdelsetcols: [INT2], conexclop: [OID],
        conbin: TEXT = if let Rule::Check(check) = &each.rule { Some(format!("({})", check.expression)) } else { None },
    }
}

type ListedIndex<'a> = (Origin<'a>, Arc<Table>, Arc<Index>);

fn indexes<'a>(context: &'a Context<'a>) -> Result<Vec<ListedIndex<'a>>> {
    let mut all = Vec::new();
    for origin in Origin::all(context)? {
        for table in origin.catalog.tables() {
            all.extend(table.indexes.iter().map(|index| (origin.clone(), table.clone(), index.clone())));
        }
    }
    Ok(all)
}

fn attribute_numbers(positions: &[usize]) -> Option<Value> {
    let numbers = positions.iter().map(|position| attribute_number(*position).into());
    (!positions.is_empty()).then(|| Value::array(numbers.collect()))
}
