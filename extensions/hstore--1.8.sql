-- Its operators and casts are built in.

CREATE TYPE hstore AS INTERNAL;

CREATE FUNCTION hstore(text, text) RETURNS hstore LANGUAGE internal IMMUTABLE AS 'hstore_of';
CREATE FUNCTION hstore(text[]) RETURNS hstore LANGUAGE internal IMMUTABLE STRICT AS 'hstore_of';
CREATE FUNCTION hstore(text[], text[]) RETURNS hstore LANGUAGE internal IMMUTABLE AS 'hstore_of';
CREATE FUNCTION hstore(record) RETURNS hstore LANGUAGE internal IMMUTABLE AS 'hstore_of';
CREATE FUNCTION tconvert(text, text) RETURNS hstore LANGUAGE internal IMMUTABLE AS 'hstore_of';
CREATE FUNCTION fetchval(hstore, text) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'hstore_fetch';
CREATE FUNCTION slice_array(hstore, text[]) RETURNS text[] LANGUAGE internal IMMUTABLE STRICT AS 'hstore_fetch';
CREATE FUNCTION slice(hstore, text[]) RETURNS hstore LANGUAGE internal IMMUTABLE STRICT AS 'hstore_slice';
CREATE FUNCTION exist(hstore, text) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_exists';
CREATE FUNCTION isexists(hstore, text) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_exists';
CREATE FUNCTION exists_any(hstore, text[]) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_exists_any';
CREATE FUNCTION exists_all(hstore, text[]) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_exists_all';
CREATE FUNCTION defined(hstore, text) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_defined';
CREATE FUNCTION isdefined(hstore, text) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_defined';
CREATE FUNCTION delete(hstore, text) RETURNS hstore LANGUAGE internal IMMUTABLE STRICT AS 'hstore_delete';
CREATE FUNCTION delete(hstore, text[]) RETURNS hstore LANGUAGE internal IMMUTABLE STRICT AS 'hstore_delete';
CREATE FUNCTION delete(hstore, hstore) RETURNS hstore LANGUAGE internal IMMUTABLE STRICT AS 'hstore_delete';
CREATE FUNCTION hs_concat(hstore, hstore) RETURNS hstore LANGUAGE internal IMMUTABLE STRICT AS 'hstore_concat';
CREATE FUNCTION hs_contains(hstore, hstore) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_contains';
CREATE FUNCTION hs_contained(hstore, hstore) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'hstore_contained';
CREATE FUNCTION akeys(hstore) RETURNS text[] LANGUAGE internal IMMUTABLE STRICT AS 'hstore_keys';
CREATE FUNCTION avals(hstore) RETURNS text[] LANGUAGE internal IMMUTABLE STRICT AS 'hstore_values';
CREATE FUNCTION hstore_to_array(hstore) RETURNS text[] LANGUAGE internal IMMUTABLE STRICT AS 'hstore_as_array';
CREATE FUNCTION hstore_to_matrix(hstore) RETURNS text[] LANGUAGE internal IMMUTABLE STRICT AS 'hstore_as_matrix';
CREATE FUNCTION hstore_to_json(hstore) RETURNS json LANGUAGE internal IMMUTABLE STRICT AS 'hstore_as_json';
CREATE FUNCTION hstore_to_jsonb(hstore) RETURNS jsonb LANGUAGE internal IMMUTABLE STRICT AS 'hstore_as_jsonb';
CREATE FUNCTION hstore_to_json_loose(hstore) RETURNS json LANGUAGE internal IMMUTABLE STRICT AS 'hstore_as_loose_json';
CREATE FUNCTION hstore_to_jsonb_loose(hstore) RETURNS jsonb
LANGUAGE internal IMMUTABLE STRICT AS 'hstore_as_loose_jsonb';
CREATE FUNCTION populate_record(anyelement, hstore) RETURNS anyelement
LANGUAGE internal IMMUTABLE AS 'hstore_populate_record';
CREATE FUNCTION skeys(hstore) RETURNS SETOF text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.hstore_each_key($1)$$;
CREATE FUNCTION svals(hstore) RETURNS SETOF text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT pg_catalog.hstore_each_value($1)$$;
CREATE FUNCTION each(hs hstore, OUT key text, OUT value text) RETURNS SETOF record LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT * FROM pg_catalog.hstore_each($1)$$;
