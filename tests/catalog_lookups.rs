//! A system view lists fewer objects when a filter or a join names some. That must never change an answer.

use std::fs;

use crate::process::{Server, minuet, project_path};

#[test]
fn a_lookup_in_a_system_view_finds_what_a_whole_listing_has() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(&fs::read_to_string(project_path("sql/every_object.sql")).unwrap());
    session.run("CREATE TABLE drawn (n int DEFAULT 1 + nextval('shop.ticket')); CREATE BRANCH b");
    session.run("CREATE TYPE b.color AS ENUM ('red'); CREATE TABLE b.extra (c b.color, p int REFERENCES b.person)");
    session.run("CREATE TEMP TABLE scratch (id serial PRIMARY KEY CHECK (id > 0))");
    for (view, columns) in [
        ("pg_class", "oid relname relnamespace relowner reltoastrelid"),
        ("pg_namespace", "oid"),
        ("pg_type", "oid typbasetype"),
        ("pg_attribute", "attrelid"),
        ("pg_attrdef", "oid adrelid"),
        ("pg_index", "indrelid indexrelid"),
        ("pg_constraint", "oid conrelid confrelid conindid contypid connamespace"),
        ("pg_sequence", "seqrelid"),
        ("pg_description", "objoid"),
        ("pg_rewrite", "oid ev_class"),
        ("pg_depend", "objid refobjid"),
        ("pg_indexes", "tablename indexname"),
        ("pg_sequences", "sequencename"),
        ("information_schema.table_constraints", "table_name"),
        ("information_schema.constraint_column_usage", "table_name"),
    ] {
        for column in columns.split(' ') {
            let listed = format!("SELECT {column} AS value, count(*) AS total FROM {view} GROUP BY 1");
            assert!(!session.rows(&listed).is_empty(), "{view}");
            let found = format!("(SELECT count(*) FROM {view} WHERE {column} = value OFFSET 0)");
            let missed = session.rows(&format!("SELECT *, {found} FROM ({listed}) listed WHERE total <> {found}"));
            assert_eq!(missed, [""; 0], "{view}.{column}");
        }
    }
}

#[test]
fn a_query_about_one_table_lists_no_other_branch() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE other (id int REFERENCES t); CREATE BRANCH b");
    let query = "
        SELECT a.attname, y.typname, k.conname FROM pg_class c
        LEFT JOIN pg_class toast ON toast.oid = c.reltoastrelid
        JOIN pg_attribute a ON a.attrelid = c.oid JOIN pg_type y ON y.oid = a.atttypid
        JOIN pg_constraint k ON k.confrelid = c.oid
        WHERE c.relname ~ '^(t)$' AND pg_table_is_visible(c.oid)";
    assert_eq!(session.rows(query), ["id|int4|other_id_fkey"]);
    // Another branch's objects get their oids in the order in which they are first listed.
    assert_eq!(session.rows("SELECT 'b.other'::regclass::oid"), ["2147483648"]);
}

#[test]
fn a_listing_too_large_for_memory_fails_but_one_schema_of_it_is_found() {
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", "128MB"]));
    let mut session = server.connect();
    let columns: Vec<_> = (0..500).map(|number| format!("c{number} int")).collect();
    session.run(&format!("CREATE TABLE wide ({})", columns.join(", ")));
    (0..400).for_each(|number| session.run(&format!("CREATE BRANCH b{number}")));
    assert_eq!(session.state("SELECT count(*) FROM pg_attribute"), "53200");
    let of_schemas = "
        SELECT count(*) FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid
        JOIN pg_namespace n ON n.oid = c.relnamespace WHERE n.nspname IN ('public', 'b7')";
    assert_eq!(session.rows(of_schemas), ["1000"]);
}
