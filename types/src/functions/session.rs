//! The signatures of functions that read or change the session or the catalog. The engine computes them.

mod row_identity;

use super::Body;
use super::registry::Registry;

pub(super) fn declare(r: &mut Registry) {
    for (names, overloads) in [
        ("nextval currval", "regclass -> int8"),
        ("setval", "regclass int8 -> int8 | regclass int8 bool -> int8"),
        ("lastval", "-> int8"),
        ("pg_sleep", "float8 -> void"),
        (
            "pg_advisory_lock pg_advisory_lock_shared pg_advisory_xact_lock pg_advisory_xact_lock_shared",
            "int8 -> void | int4 int4 -> void",
        ),
        (
            "pg_try_advisory_lock pg_try_advisory_lock_shared pg_try_advisory_xact_lock pg_try_advisory_xact_lock_shared",
            "int8 -> bool | int4 int4 -> bool",
        ),
        ("pg_advisory_unlock pg_advisory_unlock_shared", "int8 -> bool | int4 int4 -> bool"),
        ("pg_advisory_unlock_all", "-> void"),
        ("pg_is_in_recovery", "-> bool"),
        ("pg_blocking_pids", "int4 -> _int4"),
        ("pg_stat_reset pg_stat_statements_reset pg_stat_clear_snapshot", "-> void"),
        ("pg_export_snapshot", "-> text"),
        ("pg_sequence_last_value", "regclass -> int8"),
        ("pg_cancel_backend pg_terminate_backend", "int4 -> bool"),
    ] {
        r.add(names, overloads, Body::Session).volatile();
    }
    for (names, overloads) in [
        ("pg_get_serial_sequence", "text text -> text"),
        ("current_setting", "text -> text | text bool -> text"),
        ("version current_branch", "-> text"),
        ("current_database current_schema current_user session_user", "-> name"),
        ("current_schemas", "bool -> _name"),
        ("pg_backend_pid", "-> int4"),
        ("fake_email fake_name fake_text", "text -> text"),
        ("fake_number", "int2 -> int2 | int4 -> int4 | int8 -> int8"),
        ("pg_postmaster_start_time", "-> timestamptz"),
        ("pg_get_userbyid", "oid -> name"),
        ("pg_table_is_visible pg_type_is_visible pg_function_is_visible", "oid -> bool"),
        (
            "pg_opclass_is_visible pg_collation_is_visible pg_opfamily_is_visible pg_operator_is_visible \
             pg_statistics_obj_is_visible pg_conversion_is_visible pg_ts_config_is_visible \
             pg_ts_dict_is_visible pg_ts_parser_is_visible pg_ts_template_is_visible",
            "oid -> bool",
        ),
        ("pg_get_expr", "text oid -> text | text oid bool -> text"),
        ("pg_get_indexdef", "oid -> text | oid int4 bool -> text"),
        ("pg_get_constraintdef", "oid -> text | oid bool -> text"),
        ("pg_get_viewdef", "oid -> text | oid bool -> text | oid int4 -> text | text -> text | text bool -> text"),
        ("pg_encoding_to_char", "int4 -> name"),
        ("pg_char_to_encoding", "name -> int4"),
        ("obj_description", "oid -> text | oid name -> text"),
        ("col_description", "oid int4 -> text"),
        ("shobj_description", "oid name -> text"),
        ("pg_relation_is_publishable", "regclass -> bool"),
        ("pg_get_statisticsobjdef pg_get_statisticsobjdef_columns  pg_tablespace_location", "oid -> text"),
        ("pg_get_triggerdef pg_get_ruledef", "oid -> text | oid bool -> text"),
        ("pg_get_function_result pg_get_function_arguments pg_get_function_identity_arguments", "oid -> text"),
        ("pg_get_functiondef pg_get_function_sqlbody", "oid -> text"),
        ("to_regprocedure", "text -> regprocedure"),
        ("to_regcollation", "text -> regcollation"),
        ("to_regoper", "text -> regoper"),
        ("to_regoperator", "text -> regoperator"),
        ("pg_relation_size pg_table_size pg_indexes_size pg_total_relation_size", "regclass -> int8"),
        (
            "has_table_privilege has_sequence_privilege has_any_column_privilege has_schema_privilege \
             has_database_privilege has_type_privilege has_function_privilege has_language_privilege \
             has_tablespace_privilege",
            "text text -> bool | oid text -> bool | name text text -> bool | name oid text -> bool \
             | oid text text -> bool | oid oid text -> bool",
        ),
        (
            "has_column_privilege",
            "text text text -> bool | text int2 text -> bool | oid text text -> bool | oid int2 text -> bool \
             | name text text text -> bool | name oid text text -> bool | name oid int2 text -> bool \
             | oid oid int2 text -> bool",
        ),
        (
            "pg_has_role",
            "name text -> bool | oid text -> bool | name name text -> bool | name oid text -> bool \
             | oid name text -> bool | oid oid text -> bool",
        ),
        ("acldefault", "char oid -> _aclitem"),
        ("pg_get_partkeydef pg_get_partition_constraintdef", "oid -> text"),
        ("pg_partition_root", "regclass -> regclass"),
        // What `pg_partition_ancestors` and `pg_partition_tree` unnest.
        ("partition_ancestors partition_relids partition_parents", "regclass -> _regclass"),
        ("partition_leaves", "regclass -> _bool"),
        ("partition_levels", "regclass -> _int4"),
        ("row_security_active", "oid -> bool | text -> bool"),
        ("pg_my_temp_schema", "-> oid"),
        ("pg_is_other_temp_schema", "oid -> bool"),
        ("pg_database_size", "name -> int8 | oid -> int8"),
        ("to_regrole", "text -> regrole"),
        ("to_regproc", "text -> regproc"),
        ("to_regclass", "text -> regclass"),
        ("to_regtype", "text -> regtype"),
        ("to_regnamespace", "text -> regnamespace"),
        ("reg_in", "text oid -> oid | _text oid -> _oid"),
        ("reg_out", "oid oid -> text | _oid oid -> _text"),
    ] {
        r.add(names, overloads, Body::Session).stable();
    }
    r.add("set_config", "text text bool -> text", Body::Session).accepts_nulls().volatile();
    r.add("format_type", "oid int4 -> text", Body::Session).accepts_nulls().stable();
    r.add("domain_check", "bool text text -> bool", Body::Session).accepts_nulls().stable();
    row_identity::declare(r);
}
