//! The catalogs of things that users cannot make in Minuet. Clients join them all the same.

views! {
    1417 pg_catalog.pg_foreign_server => {
        oid: OID, srvname: NAME, srvowner: OID, srvfdw: OID, srvtype: TEXT, srvversion: TEXT, srvacl: [ACLITEM],
        srvoptions: [TEXT],
    }
    3118 pg_catalog.pg_foreign_table => {
        ftrelid: OID, ftserver: OID, ftoptions: [TEXT],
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
    2602 pg_catalog.pg_amop => {
        oid: OID, amopfamily: OID, amoplefttype: OID, amoprighttype: OID, amopstrategy: INT2, amoppurpose: CHAR,
        amopopr: OID, amopmethod: OID, amopsortfamily: OID,
    }
    2603 pg_catalog.pg_amproc => {
        oid: OID, amprocfamily: OID, amproclefttype: OID, amprocrighttype: OID, amprocnum: INT2, amproc: REGPROC,
    }
    2607 pg_catalog.pg_conversion => {
        oid: OID, conname: NAME, connamespace: OID, conowner: OID, conforencoding: INT4, contoencoding: INT4,
        conproc: REGPROC, condefault: BOOL,
    }
    2328 pg_catalog.pg_foreign_data_wrapper => {
        oid: OID, fdwname: NAME, fdwowner: OID, fdwhandler: OID, fdwvalidator: OID, fdwacl: [ACLITEM],
        fdwoptions: [TEXT],
    }
    3394 pg_catalog.pg_init_privs => {
        objoid: OID, classoid: OID, objsubid: INT4, privtype: CHAR, initprivs: [ACLITEM],
    }
    2995 pg_catalog.pg_largeobject_metadata => {
        oid: OID, lomowner: OID, lomacl: [ACLITEM],
    }
    2753 pg_catalog.pg_opfamily => {
        oid: OID, opfmethod: OID, opfname: NAME, opfnamespace: OID, opfowner: OID,
    }
    6243 pg_catalog.pg_parameter_acl => {
        oid: OID, parname: TEXT, paracl: [ACLITEM],
    }
    3596 pg_catalog.pg_seclabel => {
        objoid: OID, classoid: OID, objsubid: INT4, provider: TEXT, label: TEXT,
    }
    12099 pg_catalog.pg_seclabels => {
        objoid: OID, classoid: OID, objsubid: INT4, objtype: TEXT, objnamespace: OID, objname: TEXT, provider: TEXT,
        label: TEXT,
    }
    3592 pg_catalog.pg_shseclabel => {
        objoid: OID, classoid: OID, provider: TEXT, label: TEXT,
    }
    6100 pg_catalog.pg_subscription => {
        oid: OID, subdbid: OID, subskiplsn: PG_LSN, subname: NAME, subowner: OID, subenabled: BOOL, subbinary: BOOL,
        substream: BOOL, subtwophasestate: CHAR, subdisableonerr: BOOL, subconninfo: TEXT, subslotname: NAME,
        subsynccommit: TEXT, subpublications: [TEXT],
    }
    3576 pg_catalog.pg_transform => {
        oid: OID, trftype: OID, trflang: OID, trffromsql: REGPROC, trftosql: REGPROC,
    }
    1418 pg_catalog.pg_user_mapping => {
        oid: OID, umuser: OID, umserver: OID, umoptions: [TEXT],
    }
    12327 pg_catalog.pg_user_mappings => {
        umid: OID, srvid: OID, srvname: NAME, umuser: OID, usename: NAME, umoptions: [TEXT],
    }
}
