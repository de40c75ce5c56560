-- PostgreSQL's pgcrypto, without its public-key functions.

CREATE FUNCTION digest(bytea, text) RETURNS bytea LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
AS 'SELECT pg_catalog.crypto_digest($1, $2)';

CREATE FUNCTION digest(text, text) RETURNS bytea LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
AS $$SELECT pg_catalog.crypto_digest(pg_catalog.convert_to($1, 'UTF8'), $2)$$;

CREATE FUNCTION hmac(bytea, bytea, text) RETURNS bytea LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
AS 'SELECT pg_catalog.crypto_hmac($1, $2, $3)';

CREATE FUNCTION hmac(text, text, text) RETURNS bytea LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
AS $$SELECT pg_catalog.crypto_hmac(pg_catalog.convert_to($1, 'UTF8'), pg_catalog.convert_to($2, 'UTF8'), $3)$$;

CREATE FUNCTION gen_random_bytes(integer) RETURNS bytea LANGUAGE sql VOLATILE STRICT PARALLEL SAFE
AS 'SELECT pg_catalog.crypto_random_bytes($1)';

CREATE FUNCTION gen_random_uuid() RETURNS uuid LANGUAGE sql VOLATILE PARALLEL SAFE
AS 'SELECT pg_catalog.gen_random_uuid()';

CREATE FUNCTION crypt(text, text) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'crypto_crypt';
CREATE FUNCTION gen_salt(text) RETURNS text LANGUAGE internal STRICT AS 'crypto_salt';
CREATE FUNCTION gen_salt(text, integer) RETURNS text LANGUAGE internal STRICT AS 'crypto_salt';
CREATE FUNCTION encrypt(bytea, bytea, text) RETURNS bytea LANGUAGE internal IMMUTABLE STRICT AS 'crypto_encrypt';
CREATE FUNCTION decrypt(bytea, bytea, text) RETURNS bytea LANGUAGE internal IMMUTABLE STRICT AS 'crypto_decrypt';
CREATE FUNCTION encrypt_iv(bytea, bytea, bytea, text) RETURNS bytea
LANGUAGE internal IMMUTABLE STRICT AS 'crypto_encrypt';
CREATE FUNCTION decrypt_iv(bytea, bytea, bytea, text) RETURNS bytea
LANGUAGE internal IMMUTABLE STRICT AS 'crypto_decrypt';
CREATE FUNCTION armor(bytea) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'crypto_armor';
CREATE FUNCTION dearmor(text) RETURNS bytea LANGUAGE internal IMMUTABLE STRICT AS 'crypto_dearmor';
CREATE FUNCTION pgp_sym_encrypt(text, text) RETURNS bytea LANGUAGE internal STRICT AS 'crypto_pgp_encrypt';
CREATE FUNCTION pgp_sym_encrypt_bytea(bytea, text) RETURNS bytea LANGUAGE internal STRICT AS 'crypto_pgp_encrypt';
CREATE FUNCTION pgp_sym_decrypt(bytea, text) RETURNS text LANGUAGE internal IMMUTABLE STRICT AS 'crypto_pgp_decrypt';
CREATE FUNCTION pgp_sym_decrypt_bytea(bytea, text) RETURNS bytea
LANGUAGE internal IMMUTABLE STRICT AS 'crypto_pgp_decrypt_bytes';
CREATE FUNCTION pgp_sym_encrypt(text, text, text) RETURNS bytea LANGUAGE internal STRICT AS 'crypto_pgp_encrypt';
CREATE FUNCTION pgp_sym_encrypt_bytea(bytea, text, text) RETURNS bytea
LANGUAGE internal STRICT AS 'crypto_pgp_encrypt';
CREATE FUNCTION pgp_sym_decrypt(bytea, text, text) RETURNS text
LANGUAGE internal IMMUTABLE STRICT AS 'crypto_pgp_decrypt';
CREATE FUNCTION pgp_sym_decrypt_bytea(bytea, text, text) RETURNS bytea
LANGUAGE internal IMMUTABLE STRICT AS 'crypto_pgp_decrypt_bytes';
