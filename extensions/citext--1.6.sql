-- Its comparisons, its pattern operators, min and max are built in.

CREATE TYPE citext AS INTERNAL;

CREATE FUNCTION strpos(citext, citext) RETURNS integer LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.strpos(pg_catalog.lower($1::text), pg_catalog.lower($2::text))$$;
CREATE FUNCTION regexp_match(citext, citext) RETURNS text[] LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_match($1::text, $2::text, 'i')$$;
CREATE FUNCTION regexp_match(citext, citext, text) RETURNS text[] LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_match($1::text, $2::text, 'i' || $3)$$;
CREATE FUNCTION regexp_matches(citext, citext) RETURNS SETOF text[] LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_matches($1::text, $2::text, 'i')$$;
CREATE FUNCTION regexp_matches(citext, citext, text) RETURNS SETOF text[] LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_matches($1::text, $2::text, 'i' || $3)$$;
CREATE FUNCTION regexp_replace(citext, citext, text) RETURNS text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_replace($1::text, $2::text, $3, 'i')$$;
CREATE FUNCTION regexp_replace(citext, citext, text, text) RETURNS text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_replace($1::text, $2::text, $3, 'i' || $4)$$;
CREATE FUNCTION regexp_split_to_array(citext, citext) RETURNS text[] LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_split_to_array($1::text, $2::text, 'i')$$;
CREATE FUNCTION regexp_split_to_table(citext, citext) RETURNS SETOF text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_split_to_table($1::text, $2::text, 'i')$$;
CREATE FUNCTION replace(citext, citext, citext) RETURNS text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.regexp_replace($1::text, '***=' || $2::text, pg_catalog.replace($3::text, '\', '\\'), 'gi')$$;
CREATE FUNCTION split_part(citext, citext, integer) RETURNS text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT (pg_catalog.regexp_split_to_array($1::text, '***=' || $2::text, 'i'))[$3]$$;
