-- What the last checkpoint and the full backup hold, together with objects.sql.
CREATE ROLE staff;
CREATE USER ann PASSWORD 'secret' CREATEDB IN ROLE staff;
CREATE USER bob CONNECTION LIMIT 5;
CREATE ROLE gone;
DROP ROLE gone;
GRANT CREATE ON DATABASE postgres TO bob;

CREATE TABLE kinds (
    id int PRIMARY KEY, flag bool, small int2, big int8, real float4, double float8, exact numeric(10, 3), free numeric,
    name text, short varchar(5), padded char(3), bytes bytea, day date, clock time, zoned_clock timetz, stamp timestamp,
    zoned timestamptz, span interval, uuid uuid, plain json, document jsonb, address inet, network cidr, feeling mood,
    list int[], grid text[][]);
INSERT INTO kinds VALUES
    (1, true, -2, 1e18, 1.5, -1e300, -12.345, 1e-30, 'é', 'abc', 'ab', '\x00ff', '2024-02-29', '23:59:59.5', '12:00+05:30',
     '1999-12-31 23:59:59', '2024-01-01 00:00+02', '1 year 2 days 00:00:03', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
     '{"b":1,"a":2}', '{"a": [1.50, null]}', '192.168.0.1/24', '2001:db8::/32', 'ok', '{1,NULL}', '{{a,b},{c,d}}'),
    (2, false, -32768, -9223372036854775808, 'NaN', '-Infinity', 'NaN', 123456789012345678901234567890.5, '', '', '', '',
     '0044-03-15 BC', '24:00', '00:00-12', 'infinity', '-infinity', '-1 mon', '00000000-0000-0000-0000-000000000000',
     'null', '"text"', '::1', '10.0.0.0/8', 'sad', '{}', '{}');
INSERT INTO kinds (id) VALUES (3);
-- An index for each encoding of a key.
CREATE INDEX ON kinds (flag, small, big);
CREATE INDEX ON kinds (real DESC, double NULLS FIRST);
CREATE INDEX ON kinds (exact, free);
CREATE INDEX ON kinds (name, short, padded, bytes);
CREATE INDEX ON kinds (day, clock, zoned_clock);
CREATE INDEX ON kinds (stamp, zoned, span);
CREATE UNIQUE INDEX ON kinds (uuid);
CREATE INDEX ON kinds (address, network);
CREATE INDEX ON kinds (feeling);
CREATE INDEX ON kinds (list);

CREATE TABLE keyless (word text, n int);
INSERT INTO keyless VALUES ('twin', 1), ('twin', 1), ('other', 2), (NULL, NULL);
CREATE TABLE large (id int PRIMARY KEY, counter int, body text);
INSERT INTO large VALUES (1, 0, repeat('0123456789', 2000)), (2, 0, 'small');

CREATE TABLE items (id int PRIMARY KEY, code text, price numeric CHECK (price >= 0), stock int2, old text);
CREATE UNIQUE INDEX items_code ON items (lower(code));
CREATE INDEX items_dear ON items (price DESC) WHERE price > 290;
INSERT INTO items SELECT n, 'C' || n, n, n % 7, 'dropped' FROM generate_series(1, 300) n;
CREATE TABLE lines (
    item int REFERENCES items ON UPDATE CASCADE ON DELETE SET NULL, region text, n int, PRIMARY KEY (region, n));
INSERT INTO lines VALUES (1, 'north', 1), (2, 'north', 2), (2, 'south', 1);
CREATE TABLE events (k int, at timestamptz);
CREATE UNIQUE INDEX events_recent ON events (k) WHERE at >= '2026-01-01';
INSERT INTO events VALUES (7, '2025-12-31 23:00+00'), (7, '2026-01-01 02:00+00');
CREATE TABLE doomed (id int PRIMARY KEY, word text);
INSERT INTO doomed VALUES (1, 'kept by a snapshot');
CREATE SEQUENCE countdown AS int2 INCREMENT -2 MINVALUE -1000 MAXVALUE 100 START 100;
SELECT nextval('countdown');
GRANT SELECT, UPDATE ON items TO staff;
GRANT INSERT ON keyless TO bob WITH GRANT OPTION;
GRANT USAGE ON SEQUENCE countdown TO staff;

CREATE DATABASE other OWNER ann;
CREATE DATABASE dropped;
DROP DATABASE dropped;
\connect other
CREATE TABLE notes (id serial PRIMARY KEY, note text);
INSERT INTO notes (note) VALUES ('first');
CREATE BRANCH draft;
INSERT INTO draft.notes (note) VALUES ('drafted');
\connect postgres

-- Each step of the history has a named snapshot, since automatic ones expire.
CREATE SNAPSHOT loaded;
CREATE TABLE moments AS SELECT now() AS after_loading;
UPDATE items SET price = 5.5 WHERE id = 5;
CREATE SNAPSHOT repriced;

CREATE BRANCH early;
UPDATE early.items SET stock = 70 WHERE id = 7;
MERGE BRANCH early;
UPDATE items SET stock = 71 WHERE id = 7;
UPDATE early.items SET stock = 80 WHERE id = 8;
CREATE BRANCH frozen;
ALTER BRANCH frozen SET READ ONLY;
CREATE BRANCH private;
ALTER BRANCH private OWNER TO bob;
REVOKE ALL ON BRANCH private FROM PUBLIC;
CHECKPOINT;
