//! Databases, roles and settings.

use crate::system::builtin::{self, BTREE, DEFAULT_TABLESPACE, HEAP, SUPERUSER, UTF8};

const LOCALE: &str = "C.UTF-8";
const HIDDEN_PASSWORD: &str = "********";

views! {
    1262 pg_catalog.pg_database(context) for (oid, tree) in builtin::databases(context) => {
        oid: OID = oid, datname: NAME = tree.name, datdba: OID = SUPERUSER, encoding: INT4 = UTF8,
        datlocprovider: CHAR = "c", datistemplate: BOOL = false, datallowconn: BOOL = true, datconnlimit: INT4 = -1,
        datfrozenxid: OID = 0, datminmxid: OID = 0, dattablespace: OID = DEFAULT_TABLESPACE,
        datcollate: TEXT = LOCALE, datctype: TEXT = LOCALE, daticulocale: TEXT, datcollversion: TEXT, datacl: [TEXT],
    }
    1213 pg_catalog.pg_tablespace(_) for oid in [DEFAULT_TABLESPACE] => {
        oid: OID = oid, spcname: NAME = "pg_default", spcowner: OID = SUPERUSER, spcacl: [TEXT], spcoptions: [TEXT],
    }
    2601 pg_catalog.pg_am(_) for (oid, name, kind) in [(HEAP, "heap", "t"), (BTREE, "btree", "i")] => {
        oid: OID = oid, amname: NAME = name, amhandler: REGPROC = 0, amtype: CHAR = kind,
    }
    12000 pg_catalog.pg_roles(context) for (oid, name) in builtin::roles(context) => {
        rolname: NAME = name, rolsuper: BOOL = oid == SUPERUSER, rolinherit: BOOL = true,
        rolcreaterole: BOOL = oid == SUPERUSER, rolcreatedb: BOOL = oid == SUPERUSER,
        rolcanlogin: BOOL = oid == SUPERUSER, rolreplication: BOOL = oid == SUPERUSER, rolconnlimit: INT4 = -1,
        rolpassword: TEXT = HIDDEN_PASSWORD, rolvaliduntil: TIMESTAMPTZ, rolbypassrls: BOOL = oid == SUPERUSER,
        rolconfig: [TEXT], oid: OID = oid,
    }
    12014 pg_catalog.pg_user(context) for name in [context.user] => {
        usename: NAME = name, usesysid: OID = SUPERUSER, usecreatedb: BOOL = true, usesuper: BOOL = true,
        userepl: BOOL = true, usebypassrls: BOOL = true, passwd: TEXT = HIDDEN_PASSWORD, valuntil: TIMESTAMPTZ,
        useconfig: [TEXT],
    }
    12104 pg_catalog.pg_settings(context) for [name, value, description] in (context.settings)() => {
        name: TEXT = name, setting: TEXT = value, unit: TEXT, category: TEXT, short_desc: TEXT = description,
        extra_desc: TEXT, context: TEXT, vartype: TEXT, source: TEXT, min_val: TEXT, max_val: TEXT, enumvals: [TEXT],
        boot_val: TEXT, reset_val: TEXT, sourcefile: TEXT, sourceline: INT4, pending_restart: BOOL = false,
    }
}
