//! The cursors and prepared statements of the session that asks.

use minuet_types::Value;

views! {
    12077 pg_catalog.pg_cursors(context) for each in (context.cursors)() => {
        name: TEXT = &*each.name, statement: TEXT = &*each.statement, is_holdable: BOOL = each.holds,
        is_binary: BOOL = false, is_scrollable: BOOL = each.scrolls,
        creation_time: TIMESTAMPTZ = Value::Timestamp(each.created),
    }
    12095 pg_catalog.pg_prepared_statements(context) for each in (context.prepared_statements)() => {
        name: TEXT = &*each.name, statement: TEXT = &*each.statement,
        prepare_time: TIMESTAMPTZ = Value::Timestamp(each.created),
        parameter_types: [REGTYPE] = Value::array(each.parameters.iter().map(|ty| Value::from(ty.oid())).collect()),
        from_sql: BOOL = each.is_from_sql, generic_plans: INT8, custom_plans: INT8,
    }
}
