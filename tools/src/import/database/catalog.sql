-- What a PostgreSQL database defines, from version 12 on. Each query under a heading runs after this common part.
-- Most give statements, each with the one that undoes it or a null. $1 is the only table to take, or null.
WITH space AS (
    SELECT oid, nspname FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
), member AS (
    -- A range type makes its own constructors and its cast.
    SELECT classid, objid FROM pg_depend
    WHERE deptype = 'e' OR deptype = 'i' AND classid IN ('pg_proc'::regclass, 'pg_cast'::regclass)
), collating AS (
    SELECT oid, format('%s.%I', collnamespace::regnamespace, collname) AS name, collnamespace, to_jsonb(c) AS facts
    FROM pg_collation c WHERE collname <> 'default'
), relation AS (
    SELECT oid, relkind, relnamespace, relispopulated, relispartition, relpartbound, reloptions, relrowsecurity,
        relforcerowsecurity, oid::regclass::text AS name
    FROM pg_class
    WHERE relnamespace IN (SELECT oid FROM space)
        AND ('pg_class'::regclass::oid, oid) NOT IN (TABLE member)
        AND (oid = $1::oid OR $1 IS NULL OR relkind = 'S' AND oid IN (
            SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND refobjid = $1))
), stored AS (
    SELECT * FROM relation WHERE relkind IN ('r', 'p')
), attribute AS (
    SELECT attrelid, attnum, atttypid, attnotnull, attidentity, attgenerated, quote_ident(attname) AS name,
        format_type(atttypid, atttypmod) AS type, pg_get_expr(adbin, adrelid) AS expression,
        (SELECT ' COLLATE ' || name FROM collating c JOIN pg_type t ON t.oid = atttypid
            WHERE c.oid = attcollation AND c.oid <> typcollation) AS collate_clause
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid IN (SELECT oid FROM relation) AND attnum > 0 AND NOT attisdropped
), own_type AS (
    SELECT oid, typnamespace, typtype, typrelid, typbasetype, typtypmod, typnotnull, typdefaultbin, typcollation,
        oid::regtype::text AS name
    FROM pg_type
    WHERE (typtype IN ('e', 'd', 'r') OR typrelid IN (SELECT oid FROM pg_class WHERE relkind = 'c'))
        AND typnamespace IN (SELECT oid FROM space)
        AND ('pg_type'::regclass::oid, oid) NOT IN (TABLE member)
        AND ($1 IS NULL OR EXISTS (SELECT FROM attribute WHERE atttypid IN (pg_type.oid, typarray)))
), routine AS (
    SELECT oid, pronamespace, proname, prokind, oid::regprocedure::text AS name,
        CASE prokind WHEN 'p' THEN 'PROCEDURE' WHEN 'a' THEN 'AGGREGATE' ELSE 'FUNCTION' END AS kind
    FROM pg_proc
    WHERE $1 IS NULL AND pronamespace IN (SELECT oid FROM space) AND ('pg_proc'::regclass::oid, oid) NOT IN (TABLE member)
), index AS (
    SELECT relkind, replace(pg_get_indexdef(indexrelid), ' ON ONLY ', ' ON ') AS definition
    FROM pg_index JOIN relation ON oid = indrelid
    WHERE indisvalid AND indexrelid NOT IN (SELECT conindid FROM pg_constraint WHERE contype IN ('p', 'u', 'x'))
        AND ($1 IS NOT NULL OR indexrelid NOT IN (SELECT inhrelid FROM pg_inherits))
), rule AS (
    SELECT contype, name, format('CONSTRAINT %I %s', conname, pg_get_constraintdef(c.oid)) AS definition
    FROM pg_constraint c JOIN stored ON stored.oid = conrelid
    WHERE $1 IS NOT NULL OR conparentid = 0 AND (conislocal OR NOT relispartition)
)
-- # tables
SELECT name, CASE relkind WHEN 'r' THEN 'ONLY ' ELSE '' END || name AS source,
    (SELECT definition FROM rule WHERE rule.name = stored.name AND contype = 'p') AS primary_key,
    CASE WHEN $1 IS NULL AND relkind = 'p' THEN ' PARTITION BY ' || pg_get_partkeydef(oid) ELSE '' END AS partitioning,
    parts.*
FROM stored, LATERAL (
    SELECT array_agg(name ORDER BY attnum) AS columns, array_agg(type ORDER BY attnum) AS types,
        array_agg(coalesce(collate_clause, '') ORDER BY attnum) AS collations,
        array_agg(CASE WHEN attnotnull THEN ' NOT NULL' ELSE '' END ORDER BY attnum) AS nulls,
        array_agg(CASE attgenerated WHEN '' THEN '' ELSE format(' GENERATED ALWAYS AS (%s) STORED', expression) END
            ORDER BY attnum) AS generations
    FROM attribute WHERE attrelid = stored.oid
) parts
WHERE columns IS NOT NULL AND ($1 IS NOT NULL OR NOT relispartition) ORDER BY oid
-- # partitions
SELECT format('CREATE TABLE %s PARTITION OF %s %s%s', name, inhparent::regclass, pg_get_expr(relpartbound, oid),
    CASE relkind WHEN 'p' THEN ' PARTITION BY ' || pg_get_partkeydef(oid) END), NULL
FROM stored JOIN pg_inherits ON inhrelid = oid WHERE $1 IS NULL AND relispartition ORDER BY oid
-- # schemas
SELECT format('CREATE SCHEMA IF NOT EXISTS %I', nspname), NULL FROM space
WHERE oid IN (SELECT relnamespace FROM relation UNION SELECT typnamespace FROM own_type
    UNION SELECT pronamespace FROM routine UNION SELECT extnamespace FROM pg_extension WHERE $1 IS NULL
    UNION SELECT collnamespace FROM collating WHERE $1 IS NULL UNION SELECT dictnamespace FROM pg_ts_dict WHERE $1 IS NULL
    UNION SELECT cfgnamespace FROM pg_ts_config WHERE $1 IS NULL)
-- # extensions
SELECT format('CREATE EXTENSION IF NOT EXISTS %I SCHEMA %I', extname, nspname), NULL
FROM pg_extension e JOIN pg_namespace n ON n.oid = extnamespace WHERE $1 IS NULL AND extname <> 'plpgsql' ORDER BY e.oid
-- # collations
-- The column with ICU's locale has had three names.
SELECT format('CREATE COLLATION %s (provider = %s, locale = %L, deterministic = %s%s)', name,
    CASE facts ->> 'collprovider' WHEN 'i' THEN 'icu' ELSE 'libc' END,
    coalesce(facts ->> 'colllocale', facts ->> 'colliculocale', facts ->> 'collcollate'), facts ->> 'collisdeterministic',
    ', rules = ' || quote_literal(facts ->> 'collicurules')), format('DROP COLLATION %s CASCADE', name)
FROM collating
WHERE $1 IS NULL AND collnamespace IN (SELECT oid FROM space) AND ('pg_collation'::regclass::oid, oid) NOT IN (TABLE member)
-- # text_search
SELECT format('CREATE TEXT SEARCH DICTIONARY %s (TEMPLATE = %s.%I%s)', d.oid::regdictionary, tmplnamespace::regnamespace,
    tmplname, ', ' || dictinitoption), format('DROP TEXT SEARCH DICTIONARY %s CASCADE', d.oid::regdictionary)
FROM pg_ts_dict d JOIN pg_ts_template t ON t.oid = dicttemplate
WHERE $1 IS NULL AND dictnamespace IN (SELECT oid FROM space) AND ('pg_ts_dict'::regclass::oid, d.oid) NOT IN (TABLE member)
UNION ALL SELECT concat(format('CREATE TEXT SEARCH CONFIGURATION %s (PARSER = %I)', c.oid::regconfig, prsname), (
    SELECT string_agg(format(E';\nALTER TEXT SEARCH CONFIGURATION %s ADD MAPPING FOR %I WITH %s', c.oid::regconfig, alias, names), '')
    FROM ts_token_type(cfgparser) JOIN (
        SELECT maptokentype, string_agg(mapdict::regdictionary::text, ', ' ORDER BY mapseqno) AS names
        FROM pg_ts_config_map WHERE mapcfg = c.oid GROUP BY maptokentype
    ) mapping ON maptokentype = tokid)), format('DROP TEXT SEARCH CONFIGURATION %s CASCADE', c.oid::regconfig)
FROM pg_ts_config c JOIN pg_ts_parser p ON p.oid = cfgparser
WHERE $1 IS NULL AND cfgnamespace IN (SELECT oid FROM space) AND ('pg_ts_config'::regclass::oid, c.oid) NOT IN (TABLE member)
-- # types
SELECT CASE typtype
    WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', name,
        (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
    WHEN 'c' THEN format('CREATE TYPE %s AS (%s)', name,
        (SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' ORDER BY attnum)
            FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped))
    WHEN 'r' THEN (
        SELECT format('CREATE TYPE %s AS RANGE (%s)', name, concat_ws(', ', 'subtype = ' || rngsubtype::regtype,
            'multirange_type_name = ' || (to_jsonb(r) ->> 'rngmultitypid')::oid::regtype,
            'collation = ' || (SELECT c.name FROM collating c WHERE c.oid = rngcollation),
            'canonical = ' || nullif(rngcanonical::text, '-'),
            'subtype_opclass = ' || (SELECT quote_ident(opcname) FROM pg_opclass o WHERE o.oid = rngsubopc AND NOT opcdefault)))
        FROM pg_range r WHERE rngtypid = t.oid)
    ELSE concat_ws(' ', 'CREATE DOMAIN', name, 'AS', format_type(typbasetype, typtypmod),
        'COLLATE ' || (SELECT c.name FROM collating c WHERE c.oid = typcollation),
        CASE WHEN typnotnull THEN 'NOT NULL' END, 'DEFAULT ' || pg_get_expr(typdefaultbin, 0),
        (SELECT string_agg(format('CONSTRAINT %I %s', conname, pg_get_constraintdef(oid)), ' ') FROM pg_constraint
            WHERE contypid = t.oid AND contype = 'c' AND convalidated))
    END, format('DROP TYPE %s CASCADE', name)
FROM own_type t ORDER BY oid
-- # routines
SELECT regexp_replace(pg_get_functiondef(oid), '^CREATE OR REPLACE', 'CREATE'), format('DROP %s %s CASCADE', kind, name)
FROM routine WHERE prokind <> 'a'
UNION ALL SELECT format('CREATE AGGREGATE %s.%I (%s) (%s)', pronamespace::regnamespace, proname,
    coalesce(nullif(pg_get_function_arguments(oid), ''), '*'),
    concat_ws(', ', 'SFUNC = ' || aggtransfn::text, 'STYPE = ' || aggtranstype::regtype, 'INITCOND = ' || quote_literal(agginitval),
        'FINALFUNC = ' || nullif(aggfinalfn::text, '-'), CASE WHEN aggfinalextra THEN 'FINALFUNC_EXTRA' END)),
    format('DROP AGGREGATE %s CASCADE', replace(name, '()', '(*)'))
FROM routine JOIN pg_aggregate ON aggfnoid::oid = oid
UNION ALL SELECT format('CREATE OPERATOR %s.%s (%s)', oprnamespace::regnamespace, oprname,
    concat_ws(', ', 'FUNCTION = ' || oprcode::text, 'LEFTARG = ' || nullif(oprleft, 0)::regtype,
        'RIGHTARG = ' || nullif(oprright, 0)::regtype)),
    format('DROP OPERATOR %s.%s (%s, %s) CASCADE', oprnamespace::regnamespace, oprname,
        coalesce(nullif(oprleft, 0)::regtype::text, 'NONE'), coalesce(nullif(oprright, 0)::regtype::text, 'NONE'))
FROM pg_operator
WHERE $1 IS NULL AND oprnamespace IN (SELECT oid FROM space) AND oprcode::oid <> 0
    AND ('pg_operator'::regclass::oid, oid) NOT IN (TABLE member)
UNION ALL SELECT format('CREATE CAST (%s AS %s) %s%s', castsource::regtype, casttarget::regtype,
    CASE castmethod WHEN 'f' THEN 'WITH FUNCTION ' || castfunc::regprocedure WHEN 'i' THEN 'WITH INOUT' ELSE 'WITHOUT FUNCTION' END,
    CASE castcontext WHEN 'i' THEN ' AS IMPLICIT' WHEN 'a' THEN ' AS ASSIGNMENT' END),
    format('DROP CAST (%s AS %s) CASCADE', castsource::regtype, casttarget::regtype)
FROM pg_cast WHERE $1 IS NULL AND oid >= 16384 AND ('pg_cast'::regclass::oid, oid) NOT IN (TABLE member)
-- # indexes
SELECT format('ALTER TABLE %s ADD %s', name, definition), NULL FROM rule
WHERE contype IN ('u', 'x') OR contype = 'p' AND $1 IS NULL AND name IN (SELECT name FROM stored WHERE relispartition)
UNION ALL SELECT definition, NULL FROM index WHERE relkind <> 'm'
-- # sequences
SELECT CASE deptype
    WHEN 'i' THEN format('ALTER TABLE %s ALTER %s ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', refobjid::regclass,
        a.name, CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, s.name, options)
    ELSE format('CREATE SEQUENCE %s AS %s %s', s.name, seqtypid::regtype, options)
        || coalesce(' OWNED BY ' || refobjid::regclass || '.' || a.name, '')
    END || coalesce('; SELECT setval(' || quote_literal(s.name) || ', ' || pg_sequence_last_value(s.oid) || ')', ''),
    CASE WHEN a.name IS NULL THEN format('DROP SEQUENCE %s CASCADE', s.name) END
FROM relation s JOIN pg_sequence ON seqrelid = s.oid
    LEFT JOIN pg_depend ON (classid, objid) = ('pg_class'::regclass::oid, s.oid) AND deptype IN ('a', 'i')
    LEFT JOIN attribute a ON (attrelid, attnum) = (refobjid, refobjsubid),
    format('START %s INCREMENT %s MINVALUE %s MAXVALUE %s CACHE %s %sCYCLE', seqstart, seqincrement, seqmin, seqmax,
        seqcache, CASE WHEN NOT seqcycle THEN 'NO ' END) AS options
-- # defaults
SELECT format('ALTER TABLE %s ALTER %s SET DEFAULT %s', stored.name, a.name, expression), NULL
FROM attribute a JOIN stored ON oid = attrelid WHERE expression IS NOT NULL AND attgenerated = '' ORDER BY oid
-- # constraints
SELECT format('ALTER TABLE %s ADD %s', name, definition), NULL FROM rule WHERE contype IN ('c', 'f')
-- # inheritance
SELECT format('ALTER TABLE %s INHERIT %s', name, inhparent::regclass), NULL
FROM stored JOIN pg_inherits ON inhrelid = oid WHERE $1 IS NULL AND NOT relispartition ORDER BY oid, inhseqno
-- # views
SELECT format(E'CREATE %s %s%s AS\n%s%s', kind, name,
    CASE relkind WHEN 'v' THEN ' WITH (' || array_to_string(reloptions, ', ') || ')' END, rtrim(pg_get_viewdef(oid), ';'),
    CASE WHEN NOT relispopulated THEN ' WITH NO DATA' END), format('DROP %s %s CASCADE', kind, name)
FROM relation, concat(CASE relkind WHEN 'm' THEN 'MATERIALIZED ' END, 'VIEW') AS kind
WHERE relkind IN ('v', 'm') ORDER BY oid
-- # view_indexes
SELECT definition, NULL FROM index WHERE relkind = 'm'
-- # triggers
SELECT pg_get_triggerdef(t.oid) || CASE WHEN tgenabled <> 'O' THEN format('; ALTER TABLE %s %s TRIGGER %I', name,
    CASE tgenabled WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END, tgname) ELSE '' END, NULL
FROM pg_trigger t JOIN relation r ON r.oid = tgrelid
-- A partition gets its parent's triggers by itself. Version 12 calls those internal, and has no `tgparentid`.
WHERE NOT tgisinternal AND ($1 IS NOT NULL OR coalesce(to_jsonb(t) ->> 'tgparentid', '0') = '0')
-- # rules
SELECT pg_get_ruledef(w.oid) || CASE WHEN ev_enabled <> 'O' THEN format(' ALTER TABLE %s %s RULE %I', name,
    CASE ev_enabled WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END, rulename) ELSE '' END, NULL
FROM pg_rewrite w JOIN relation r ON r.oid = ev_class WHERE ev_type <> '1'
-- # event_triggers
SELECT concat(format('CREATE EVENT TRIGGER %I ON %I', evtname, evtevent),
    ' WHEN TAG IN (' || (SELECT string_agg(quote_literal(tag), ', ') FROM unnest(evttags) tag) || ')',
    ' EXECUTE FUNCTION ', evtfoid::regprocedure, CASE WHEN evtenabled <> 'O' THEN format('; ALTER EVENT TRIGGER %I %s', evtname,
        CASE evtenabled WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END) END),
    format('DROP EVENT TRIGGER %I', evtname)
FROM pg_event_trigger WHERE $1 IS NULL AND ('pg_event_trigger'::regclass::oid, oid) NOT IN (TABLE member)
-- # policies
SELECT format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', name), NULL FROM stored WHERE relrowsecurity
UNION ALL SELECT format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', name), NULL FROM stored WHERE relforcerowsecurity
-- All of a table's policies come or none does, since without a restrictive one the others would show too much.
UNION ALL SELECT string_agg(concat(format('CREATE POLICY %I ON %s AS ', polname, name),
    CASE WHEN polpermissive THEN 'PERMISSIVE' ELSE 'RESTRICTIVE' END,
    CASE polcmd WHEN 'r' THEN ' FOR SELECT' WHEN 'a' THEN ' FOR INSERT' WHEN 'w' THEN ' FOR UPDATE' WHEN 'd' THEN ' FOR DELETE' END,
    ' TO ' || (SELECT string_agg(quote_ident(rolname), ', ' ORDER BY rolname) FROM pg_roles o WHERE o.oid = ANY (polroles)),
    ' USING (' || pg_get_expr(polqual, polrelid) || ')', ' WITH CHECK (' || pg_get_expr(polwithcheck, polrelid) || ')'),
    E';\n' ORDER BY polname), NULL
FROM pg_policy JOIN stored ON stored.oid = polrelid GROUP BY name
-- # comments
SELECT format('COMMENT ON %s IS %L', coalesce('COLUMN ' || r.name || '.' || a.name,
    CASE relkind WHEN 'v' THEN 'VIEW ' WHEN 'm' THEN 'MATERIALIZED VIEW ' ELSE 'TABLE ' END || r.name), description), NULL
FROM pg_description JOIN relation r ON (classoid, objoid) = ('pg_class'::regclass::oid, oid)
    LEFT JOIN attribute a ON (attrelid, attnum) = (objoid, objsubid)
WHERE relkind IN ('r', 'p', 'v', 'm')
UNION ALL SELECT format('COMMENT ON %s %s IS %L', kind, name, description), NULL
FROM pg_description JOIN routine ON (classoid, objoid) = ('pg_proc'::regclass::oid, oid) WHERE prokind <> 'a'
-- # others
SELECT 'foreign table ' || name FROM relation WHERE relkind = 'f'
UNION ALL SELECT format('the partitioning of %s, which is now one table', name) FROM stored WHERE $1 IS NOT NULL AND relkind = 'p'
UNION ALL SELECT format('the inheritance of %s', name) FROM stored
WHERE $1 IS NOT NULL AND oid IN (SELECT inhrelid FROM pg_inherits)
UNION ALL SELECT format('%s large objects', count(*)) FROM pg_largeobject_metadata WHERE $1 IS NULL HAVING count(*) > 0
