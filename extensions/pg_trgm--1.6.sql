-- Its operator classes are built in, and are offered once it is installed.

CREATE FUNCTION similarity(text, text) RETURNS real LANGUAGE internal IMMUTABLE STRICT AS 'trigram_similarity';
CREATE FUNCTION word_similarity(text, text) RETURNS real
LANGUAGE internal IMMUTABLE STRICT AS 'trigram_word_similarity';
CREATE FUNCTION strict_word_similarity(text, text) RETURNS real
LANGUAGE internal IMMUTABLE STRICT AS 'trigram_strict_similarity';
CREATE FUNCTION show_trgm(text) RETURNS text[] LANGUAGE internal IMMUTABLE STRICT AS 'trigram_list';
CREATE FUNCTION show_limit() RETURNS real LANGUAGE sql STABLE
AS $$SELECT pg_catalog.current_setting('pg_trgm.similarity_threshold')::real$$;
CREATE FUNCTION set_limit(real) RETURNS real LANGUAGE sql STRICT
AS $$SELECT pg_catalog.set_config('pg_trgm.similarity_threshold', $1::text, false)::real$$;
CREATE FUNCTION similarity_op(text, text) RETURNS boolean LANGUAGE internal STABLE STRICT AS 'trigram_similar';
CREATE FUNCTION word_similarity_op(text, text) RETURNS boolean LANGUAGE internal STABLE STRICT AS 'trigram_word_in';
CREATE FUNCTION word_similarity_commutator_op(text, text) RETURNS boolean
LANGUAGE internal STABLE STRICT AS 'trigram_has_word';
CREATE FUNCTION strict_word_similarity_op(text, text) RETURNS boolean
LANGUAGE internal STABLE STRICT AS 'trigram_strictly_in';
CREATE FUNCTION strict_word_similarity_commutator_op(text, text) RETURNS boolean
LANGUAGE internal STABLE STRICT AS 'trigram_strictly_has';
CREATE FUNCTION similarity_dist(text, text) RETURNS real LANGUAGE internal IMMUTABLE STRICT AS 'trigram_distance';
CREATE FUNCTION word_similarity_dist_op(text, text) RETURNS real
LANGUAGE internal IMMUTABLE STRICT AS 'trigram_word_distance';
CREATE FUNCTION word_similarity_dist_commutator_op(text, text) RETURNS real
LANGUAGE internal IMMUTABLE STRICT AS 'trigram_distance_to_word';
CREATE FUNCTION strict_word_similarity_dist_op(text, text) RETURNS real
LANGUAGE internal IMMUTABLE STRICT AS 'trigram_strict_distance';
CREATE FUNCTION strict_word_similarity_dist_commutator_op(text, text) RETURNS real
LANGUAGE internal IMMUTABLE STRICT AS 'trigram_distance_to_strict';

CREATE OPERATOR % (FUNCTION = similarity_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR <% (FUNCTION = word_similarity_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR %> (FUNCTION = word_similarity_commutator_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR <<% (FUNCTION = strict_word_similarity_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR %>> (FUNCTION = strict_word_similarity_commutator_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR <-> (FUNCTION = similarity_dist, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR <<-> (FUNCTION = word_similarity_dist_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR <->> (FUNCTION = word_similarity_dist_commutator_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR <<<-> (FUNCTION = strict_word_similarity_dist_op, LEFTARG = text, RIGHTARG = text);
CREATE OPERATOR <->>> (FUNCTION = strict_word_similarity_dist_commutator_op, LEFTARG = text, RIGHTARG = text);
