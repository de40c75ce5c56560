//! The catalogs of things that Minuet does not have. Clients join them all the same.

views! {
    1261 pg_catalog.pg_auth_members => {
        roleid: OID, member: OID, grantor: OID, admin_option: BOOL,
    }
    2964 pg_catalog.pg_db_role_setting => {
        setdatabase: OID, setrole: OID, setconfig: [TEXT],
    }
    826 pg_catalog.pg_default_acl => {
        oid: OID, defaclrole: OID, defaclnamespace: OID, defaclobjtype: CHAR, defaclacl: [TEXT],
    }
    2609 pg_catalog.pg_description => {
        objoid: OID, classoid: OID, objsubid: INT4, description: TEXT,
    }
    2396 pg_catalog.pg_shdescription => {
        objoid: OID, classoid: OID, description: TEXT,
    }
    3501 pg_catalog.pg_enum => {
        oid: OID, enumtypid: OID, enumsortorder: FLOAT4, enumlabel: NAME,
    }
    3541 pg_catalog.pg_range => {
        rngtypid: OID, rngsubtype: OID, rngmultitypid: OID, rngcollation: OID, rngsubopc: OID, rngcanonical: REGPROC,
        rngsubdiff: REGPROC,
    }
    3079 pg_catalog.pg_extension => {
        oid: OID, extname: NAME, extowner: OID, extnamespace: OID, extrelocatable: BOOL, extversion: TEXT,
        extconfig: [OID], extcondition: [TEXT],
    }
    1417 pg_catalog.pg_foreign_server => {
        oid: OID, srvname: NAME, srvowner: OID, srvfdw: OID, srvtype: TEXT, srvversion: TEXT, srvacl: [TEXT],
        srvoptions: [TEXT],
    }
    3118 pg_catalog.pg_foreign_table => {
        ftrelid: OID, ftserver: OID, ftoptions: [TEXT],
    }
    2611 pg_catalog.pg_inherits => {
        inhrelid: OID, inhparent: OID, inhseqno: INT4, inhdetachpending: BOOL,
    }
    3350 pg_catalog.pg_partitioned_table => {
        partrelid: OID, partstrat: CHAR, partnatts: INT2, partdefid: OID, partattrs: INT2VECTOR, partclass: OIDVECTOR,
        partcollation: OIDVECTOR, partexprs: TEXT,
    }
    12038 pg_catalog.pg_matviews => {
        schemaname: NAME, matviewname: NAME, matviewowner: NAME, tablespace: NAME, hasindexes: BOOL, ispopulated: BOOL,
        definition: TEXT,
    }
    3256 pg_catalog.pg_policy => {
        oid: OID, polname: NAME, polrelid: OID, polcmd: CHAR, polpermissive: BOOL, polroles: [OID], polqual: TEXT,
        polwithcheck: TEXT,
    }
    6104 pg_catalog.pg_publication => {
        oid: OID, pubname: NAME, pubowner: OID, puballtables: BOOL, pubinsert: BOOL, pubupdate: BOOL, pubdelete: BOOL,
        pubtruncate: BOOL, pubviaroot: BOOL,
    }
    6237 pg_catalog.pg_publication_namespace => {
        oid: OID, pnpubid: OID, pnnspid: OID,
    }
    6106 pg_catalog.pg_publication_rel => {
        oid: OID, prpubid: OID, prrelid: OID, prqual: TEXT, prattrs: INT2VECTOR,
    }
    2618 pg_catalog.pg_rewrite => {
        oid: OID, rulename: NAME, ev_class: OID, ev_type: CHAR, ev_enabled: CHAR, is_instead: BOOL, ev_qual: TEXT,
        ev_action: TEXT,
    }
    3381 pg_catalog.pg_statistic_ext => {
        oid: OID, stxrelid: OID, stxname: NAME, stxnamespace: OID, stxowner: OID, stxstattarget: INT4,
        stxkeys: INT2VECTOR, stxkind: [CHAR], stxexprs: TEXT,
    }
    2620 pg_catalog.pg_trigger => {
        oid: OID, tgrelid: OID, tgparentid: OID, tgname: NAME, tgfoid: OID, tgtype: INT2, tgenabled: CHAR,
        tgisinternal: BOOL, tgconstrrelid: OID, tgconstrindid: OID, tgconstraint: OID, tgdeferrable: BOOL,
        tginitdeferred: BOOL, tgnargs: INT2, tgattr: INT2VECTOR, tgargs: BYTEA, tgqual: TEXT, tgoldtable: NAME,
        tgnewtable: NAME,
    }
}
