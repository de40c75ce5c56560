-- What a PostgreSQL database defines, from version 12 on. Each query under a heading runs after this common part.
-- Most give statements, each with the one that undoes it or a null. $1 is the only table to take, or null.
WITH space AS (
    SELECT oid, nspname FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
), member AS (
    SELECT classid, objid FROM pg_depend WHERE deptype = 'e'
), relation AS (
    SELECT oid, relkind, relnamespace, relispopulated, oid::regclass::text AS name FROM pg_class
    WHERE relnamespace IN (SELECT oid FROM space)
        AND ('pg_class'::regclass::oid, oid) NOT IN (TABLE member)
        AND (oid = $1::oid OR $1 IS NULL AND NOT relispartition OR relkind = 'S' AND oid IN (
            SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND refobjid = $1))
), stored AS (
    SELECT * FROM relation WHERE relkind IN ('r', 'p')
), attribute AS (
    SELECT attrelid, attnum, atttypid, attnotnull, attidentity, attgenerated, quote_ident(attname) AS name,
        format_type(atttypid, atttypmod) AS type, pg_get_expr(adbin, adrelid) AS expression
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid IN (SELECT oid FROM relation) AND attnum > 0 AND NOT attisdropped
), own_type AS (
    SELECT oid, typnamespace, typtype, typbasetype, typtypmod, typnotnull, typdefaultbin, oid::regtype::text AS name FROM pg_type
    WHERE typtype IN ('e', 'd') AND typnamespace IN (SELECT oid FROM space)
        AND ('pg_type'::regclass::oid, oid) NOT IN (TABLE member)
        AND ($1 IS NULL OR EXISTS (SELECT FROM attribute WHERE atttypid IN (pg_type.oid, typarray)))
), index AS (
    SELECT relkind, replace(pg_get_indexdef(indexrelid), ' ON ONLY ', ' ON ') AS definition
    FROM pg_index JOIN relation ON oid = indrelid
    WHERE indisvalid AND indexrelid NOT IN (SELECT conindid FROM pg_constraint WHERE contype IN ('p', 'u', 'x'))
), rule AS (
    SELECT contype, name, format('CONSTRAINT %I %s', conname, pg_get_constraintdef(c.oid)) AS definition
    FROM pg_constraint c JOIN stored ON stored.oid = conrelid WHERE conparentid = 0
)
-- # tables
SELECT name, CASE relkind WHEN 'r' THEN 'ONLY ' ELSE '' END || name AS source,
    (SELECT regexp_replace(definition, ' DEFERRABLE( INITIALLY DEFERRED)?$', '') FROM rule
        WHERE rule.name = stored.name AND contype = 'p') AS primary_key,
    parts.*
FROM stored, LATERAL (
    SELECT array_agg(name ORDER BY attnum) AS columns, array_agg(type ORDER BY attnum) AS types,
        array_agg(CASE WHEN attnotnull THEN ' NOT NULL' ELSE '' END ORDER BY attnum) AS nulls,
        array_agg(CASE attgenerated WHEN '' THEN '' ELSE format(' GENERATED ALWAYS AS (%s) STORED', expression) END
            ORDER BY attnum) AS generations
    FROM attribute WHERE attrelid = stored.oid
) parts
WHERE columns IS NOT NULL ORDER BY oid
-- # schemas
SELECT format('CREATE SCHEMA IF NOT EXISTS %I', nspname), NULL FROM space
WHERE oid IN (SELECT relnamespace FROM relation UNION SELECT typnamespace FROM own_type)
-- # types
SELECT CASE typtype
    WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', name,
        (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
    ELSE concat_ws(' ', 'CREATE DOMAIN', name, 'AS', format_type(typbasetype, typtypmod),
        CASE WHEN typnotnull THEN 'NOT NULL' END, 'DEFAULT ' || pg_get_expr(typdefaultbin, 0),
        (SELECT string_agg(format('CONSTRAINT %I %s', conname, pg_get_constraintdef(oid)), ' ') FROM pg_constraint
            WHERE contypid = t.oid AND contype = 'c' AND convalidated))
    END, format('DROP TYPE %s CASCADE', name)
FROM own_type t ORDER BY oid
-- # indexes
SELECT format('ALTER TABLE %s ADD %s', name, definition), NULL FROM rule WHERE contype IN ('u', 'x')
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
FROM attribute a JOIN stored ON oid = attrelid WHERE expression IS NOT NULL AND attgenerated = ''
-- # constraints
SELECT format('ALTER TABLE %s ADD %s', name, definition), NULL FROM rule WHERE contype IN ('c', 'f')
-- # views
SELECT format(E'CREATE %s %s AS\n%s%s', kind, name, rtrim(pg_get_viewdef(oid), ';'),
    CASE WHEN NOT relispopulated THEN ' WITH NO DATA' END), format('DROP %s %s CASCADE', kind, name)
FROM relation, concat(CASE relkind WHEN 'm' THEN 'MATERIALIZED ' END, 'VIEW') AS kind
WHERE relkind IN ('v', 'm') ORDER BY oid
-- # view_indexes
SELECT definition, NULL FROM index WHERE relkind = 'm'
-- # comments
SELECT format('COMMENT ON %s IS %L', coalesce('COLUMN ' || r.name || '.' || a.name,
    CASE relkind WHEN 'v' THEN 'VIEW ' WHEN 'm' THEN 'MATERIALIZED VIEW ' ELSE 'TABLE ' END || r.name), description), NULL
FROM pg_description JOIN relation r ON (classoid, objoid) = ('pg_class'::regclass::oid, oid)
    LEFT JOIN attribute a ON (attrelid, attnum) = (objoid, objsubid)
WHERE relkind IN ('r', 'p', 'v', 'm')
-- # others
SELECT 'function ' || oid::regprocedure FROM pg_proc
WHERE $1 IS NULL AND pronamespace IN (SELECT oid FROM space) AND ('pg_proc'::regclass::oid, oid) NOT IN (TABLE member)
UNION ALL SELECT format('trigger %I on %s', tgname, name) FROM pg_trigger JOIN relation r ON r.oid = tgrelid WHERE NOT tgisinternal
UNION ALL SELECT format('policy %I on %s', polname, name) FROM pg_policy JOIN relation r ON r.oid = polrelid
UNION ALL SELECT 'foreign table ' || name FROM relation WHERE relkind = 'f'
UNION ALL SELECT format('the partitioning of %s, which is now one table', name) FROM stored WHERE relkind = 'p'
UNION ALL SELECT format('the inheritance of %s', name) FROM stored WHERE oid IN (SELECT inhrelid FROM pg_inherits)
UNION ALL SELECT format('%s large objects', count(*)) FROM pg_largeobject_metadata WHERE $1 IS NULL HAVING count(*) > 0
