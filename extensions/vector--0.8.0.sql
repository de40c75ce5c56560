-- Its casts, its aggregates and the operators of its own types are built in.

CREATE TYPE vector AS INTERNAL;
CREATE TYPE halfvec AS INTERNAL;
CREATE TYPE sparsevec AS INTERNAL;

CREATE FUNCTION l2_distance(vector, vector) RETURNS float8 LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_distance';
CREATE FUNCTION l1_distance(vector, vector) RETURNS float8 LANGUAGE internal IMMUTABLE STRICT AS 'vector_l1_distance';
CREATE FUNCTION inner_product(vector, vector) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_inner_product';
CREATE FUNCTION cosine_distance(vector, vector) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_cosine_distance';
CREATE FUNCTION l2_normalize(vector) RETURNS vector LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_normalize';
CREATE FUNCTION vector_norm(vector) RETURNS float8 LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_norm';
CREATE FUNCTION vector_dims(vector) RETURNS integer LANGUAGE internal IMMUTABLE STRICT AS 'vector_dimensions';
CREATE FUNCTION subvector(vector, integer, integer) RETURNS vector LANGUAGE internal IMMUTABLE STRICT AS 'vector_part';
CREATE FUNCTION binary_quantize(vector) RETURNS bit LANGUAGE internal IMMUTABLE STRICT AS 'vector_quantize';
CREATE FUNCTION l2_distance(halfvec, halfvec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_distance';
CREATE FUNCTION l1_distance(halfvec, halfvec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_l1_distance';
CREATE FUNCTION inner_product(halfvec, halfvec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_inner_product';
CREATE FUNCTION cosine_distance(halfvec, halfvec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_cosine_distance';
CREATE FUNCTION l2_normalize(halfvec) RETURNS halfvec LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_normalize';
CREATE FUNCTION l2_norm(halfvec) RETURNS float8 LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_norm';
CREATE FUNCTION vector_dims(halfvec) RETURNS integer LANGUAGE internal IMMUTABLE STRICT AS 'vector_dimensions';
CREATE FUNCTION subvector(halfvec, integer, integer) RETURNS halfvec
LANGUAGE internal IMMUTABLE STRICT AS 'vector_part';
CREATE FUNCTION binary_quantize(halfvec) RETURNS bit LANGUAGE internal IMMUTABLE STRICT AS 'vector_quantize';
CREATE FUNCTION l2_distance(sparsevec, sparsevec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_distance';
CREATE FUNCTION l1_distance(sparsevec, sparsevec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_l1_distance';
CREATE FUNCTION inner_product(sparsevec, sparsevec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_inner_product';
CREATE FUNCTION cosine_distance(sparsevec, sparsevec) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT AS 'vector_cosine_distance';
CREATE FUNCTION l2_normalize(sparsevec) RETURNS sparsevec LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_normalize';
CREATE FUNCTION l2_norm(sparsevec) RETURNS float8 LANGUAGE internal IMMUTABLE STRICT AS 'vector_l2_norm';
CREATE FUNCTION hamming_distance(bit, bit) RETURNS float8 LANGUAGE internal IMMUTABLE STRICT AS 'bit_hamming_distance';
CREATE FUNCTION jaccard_distance(bit, bit) RETURNS float8 LANGUAGE internal IMMUTABLE STRICT AS 'bit_jaccard_distance';

CREATE OPERATOR <~> (FUNCTION = hamming_distance, LEFTARG = bit, RIGHTARG = bit);
CREATE OPERATOR <%> (FUNCTION = jaccard_distance, LEFTARG = bit, RIGHTARG = bit);
