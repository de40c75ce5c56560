-- Each stands for a built-in function.

CREATE FUNCTION levenshtein(text, text) RETURNS integer LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_levenshtein';
CREATE FUNCTION levenshtein(text, text, integer, integer, integer) RETURNS integer
LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_levenshtein';
CREATE FUNCTION levenshtein_less_equal(text, text, integer) RETURNS integer LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT least(pg_catalog.fuzzy_levenshtein($1, $2), CASE WHEN $3 >= 0 THEN $3 + 1 END)$$;
CREATE FUNCTION levenshtein_less_equal(text, text, integer, integer, integer, integer) RETURNS integer LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT least(pg_catalog.fuzzy_levenshtein($1, $2, $3, $4, $5), CASE WHEN $6 >= 0 THEN $6 + 1 END)$$;
CREATE FUNCTION soundex(text) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_soundex';
CREATE FUNCTION text_soundex(text) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_soundex';
CREATE FUNCTION difference(text, text) RETURNS integer LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_difference';
CREATE FUNCTION metaphone(text, integer) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_metaphone';
CREATE FUNCTION dmetaphone(text) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_double_metaphone';
CREATE FUNCTION dmetaphone_alt(text) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'fuzzy_alternate_metaphone';
