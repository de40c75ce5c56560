-- Its operators are built in.

CREATE TYPE ltree AS INTERNAL;
CREATE TYPE lquery AS INTERNAL;
CREATE TYPE ltxtquery AS INTERNAL;

CREATE FUNCTION nlevel(ltree) RETURNS integer LANGUAGE internal IMMUTABLE STRICT AS 'ltree_levels';
CREATE FUNCTION subltree(ltree, integer, integer) RETURNS ltree LANGUAGE internal IMMUTABLE STRICT AS 'ltree_between';
CREATE FUNCTION subpath(ltree, integer) RETURNS ltree LANGUAGE internal IMMUTABLE STRICT AS 'ltree_subpath';
CREATE FUNCTION subpath(ltree, integer, integer) RETURNS ltree LANGUAGE internal IMMUTABLE STRICT AS 'ltree_subpath';
CREATE FUNCTION index(ltree, ltree) RETURNS integer LANGUAGE internal IMMUTABLE STRICT AS 'ltree_index';
CREATE FUNCTION index(ltree, ltree, integer) RETURNS integer LANGUAGE internal IMMUTABLE STRICT AS 'ltree_index';
CREATE FUNCTION lca(ltree[]) RETURNS ltree LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
CREATE FUNCTION ltree_isparent(ltree, ltree) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT AS 'ltree_is_ancestor';
CREATE FUNCTION ltree_risparent(ltree, ltree) RETURNS boolean
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_is_descendant';
CREATE FUNCTION ltree_addltree(ltree, ltree) RETURNS ltree LANGUAGE internal IMMUTABLE STRICT AS 'ltree_concat';
CREATE FUNCTION ltree_addtext(ltree, text) RETURNS ltree LANGUAGE internal IMMUTABLE STRICT AS 'ltree_concat';
CREATE FUNCTION ltree2text(ltree) RETURNS text LANGUAGE sql IMMUTABLE STRICT
AS $$SELECT $1::text$$;

CREATE FUNCTION text2ltree(text) RETURNS ltree LANGUAGE sql IMMUTABLE STRICT SET search_path FROM CURRENT
AS $$SELECT $1::ltree$$;
CREATE FUNCTION lca(ltree, ltree) RETURNS ltree
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
CREATE FUNCTION lca(ltree, ltree, ltree) RETURNS ltree
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
CREATE FUNCTION lca(ltree, ltree, ltree, ltree) RETURNS ltree
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
CREATE FUNCTION lca(ltree, ltree, ltree, ltree, ltree) RETURNS ltree
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
CREATE FUNCTION lca(ltree, ltree, ltree, ltree, ltree, ltree) RETURNS ltree
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
CREATE FUNCTION lca(ltree, ltree, ltree, ltree, ltree, ltree, ltree) RETURNS ltree
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
CREATE FUNCTION lca(ltree, ltree, ltree, ltree, ltree, ltree, ltree, ltree) RETURNS ltree
LANGUAGE internal IMMUTABLE STRICT AS 'ltree_common_ancestor';
