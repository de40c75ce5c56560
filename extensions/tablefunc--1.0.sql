-- These functions return rows of the columns that their caller lists. They build each as text, and read it as those.

CREATE FUNCTION normal_rand(count integer, mean float8, deviation float8) RETURNS SETOF float8 LANGUAGE sql STRICT
AS $$SELECT mean + deviation * sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random()) FROM generate_series(1, count)$$;

-- The query gives a row's name, a category and a value. Each name's values fill the columns from the left.
CREATE FUNCTION crosstab(query text) RETURNS SETOF record LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    name text;
    category text;
    value text;
    fields text[];
BEGIN
    FOR name, category, value IN EXECUTE query LOOP
        IF fields IS NOT NULL AND fields[1] IS DISTINCT FROM name THEN
            RETURN NEXT pg_catalog.record_of_texts(fields);
            fields := NULL;
        END IF;
        fields := coalesce(fields, ARRAY[name]) || value;
    END LOOP;
    IF fields IS NOT NULL THEN
        RETURN NEXT pg_catalog.record_of_texts(fields);
    END IF;
END
$$;

CREATE FUNCTION crosstab(query text, ignored integer) RETURNS SETOF record LANGUAGE sql STABLE STRICT
AS $$SELECT @extschema@.crosstab($1)$$;

-- Here a row may have more columns after its name, and each category has the place that the second query gives it.
CREATE FUNCTION crosstab(query text, categories text) RETURNS SETOF record LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    known text[] := '{}';
    category text;
    source record;
    given text[];
    fields text[];
    leading_count integer;
BEGIN
    FOR category IN EXECUTE categories LOOP
        IF category IS NULL OR category = ANY (known) THEN
            RAISE duplicate_object USING MESSAGE = 'a category is null, or is listed twice';
        END IF;
        known := known || category;
    END LOOP;
    FOR source IN EXECUTE query LOOP
        given := pg_catalog.texts_of_record(source);
        leading_count := cardinality(given) - 2;
        IF leading_count < 1 THEN
            RAISE invalid_parameter_value USING MESSAGE = 'the query must return at least 3 columns';
        END IF;
        IF fields IS NULL OR fields[1] IS DISTINCT FROM given[1] THEN
            IF fields IS NOT NULL THEN
                RETURN NEXT pg_catalog.record_of_texts(fields);
            END IF;
            fields := given[:leading_count];
        END IF;
        IF given[leading_count + 1] = ANY (known) THEN
            fields[leading_count + array_position(known, given[leading_count + 1])] := given[leading_count + 2];
        END IF;
    END LOOP;
    IF fields IS NOT NULL THEN
        RETURN NEXT pg_catalog.record_of_texts(fields);
    END IF;
END
$$;

-- As in PostgreSQL, the names of the table and its columns are SQL, and run with the caller's privileges.
CREATE FUNCTION connectby(relation text, key text, parent text, start text, depth integer, delimiter text DEFAULT '~')
RETURNS SETOF record LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    fields text[];
    is_cycle boolean;
BEGIN
    FOR fields, is_cycle IN EXECUTE format(
        'WITH RECURSIVE "(links)" (own, above) AS (SELECT (%s)::text, (%s)::text FROM %s),
         "(tree)" (own, above, level, path, is_cycle) AS (
             SELECT $1, NULL::text, 0, ARRAY[$1], false
             UNION ALL
             SELECT link.own, link.above, level + 1, path || link.own, link.own = ANY (path)
             FROM "(tree)" AS tree JOIN "(links)" AS link ON link.above = tree.own
             WHERE NOT is_cycle AND ($2 = 0 OR level < $2)
         )
         SELECT ARRAY[own, above, level::text, array_to_string(path, $3)], is_cycle FROM "(tree)" ORDER BY path',
        key, parent, relation
    ) USING start, depth, delimiter LOOP
        IF is_cycle THEN
            RAISE invalid_recursion USING MESSAGE = 'infinite recursion detected';
        END IF;
        RETURN NEXT pg_catalog.record_of_texts(fields);
    END LOOP;
END
$$;
