-- Format 1 read a definition's text under each connection's settings. This leaves the damage that it could do.
--
-- Its last builds spelled out the dates in a new definition. A column that starts as text keeps them as they are
-- written, which is how the release stored all of them.
SET timezone = 'UTC';
CREATE TABLE missed (id int PRIMARY KEY, k int, at text);
CREATE UNIQUE INDEX missed_k ON missed (k) WHERE at >= '2026-01-01';
ALTER TABLE missed ALTER at TYPE timestamptz USING at::timestamptz;
CREATE TABLE doubled (LIKE missed INCLUDING ALL);
ALTER INDEX doubled_k_idx RENAME TO doubled_k;
INSERT INTO doubled VALUES (1, 7, '2026-01-01 02:00+00');
INSERT INTO missed VALUES (1, 1, '2026-01-01 02:00+00');

-- Here these rows are from before the predicate's midnight, so they get no entry and lose none.
SET timezone = 'America/New_York';
INSERT INTO doubled VALUES (2, 7, '2026-01-01 02:00+00');
INSERT INTO missed VALUES (2, 2, '2026-01-01 02:00+00');
DELETE FROM missed WHERE id = 1;

-- The prefix operators took `a` alone. They now take the difference, which here has no square root.
CREATE TABLE signs (id int PRIMARY KEY, a int, b int);
CREATE INDEX signs_distance ON signs ((@ a - b));
CREATE INDEX signs_root ON signs ((|/ a - b));
INSERT INTO signs VALUES (1, 1, 4);

SET datestyle = 'ISO, DMY';
CREATE TABLE dates (
    either text CHECK (either < '02/03/2026'), day_first text CHECK (day_first < '31/12/2026'), past text CHECK (past <= 'now'));
ALTER TABLE dates ALTER either TYPE date USING NULL, ALTER day_first TYPE date USING NULL, ALTER past TYPE timestamptz USING NULL;

CREATE TYPE mood AS ENUM ('sad', 'ok');
CREATE DOMAIN cheer AS mood CHECK (VALUE <> 'sad'::mood);
CREATE SEQUENCE tickets;
CREATE TABLE notes (
    id int PRIMARY KEY,
    code text DEFAULT 'N' || nextval('tickets'),
    feeling cheer DEFAULT 'ok',
    twice int GENERATED ALWAYS AS (id * 2) STORED
);
CREATE VIEW moods AS SELECT id, 'ok'::mood AS feeling FROM missed;

CREATE SNAPSHOT damaged;
CREATE BRANCH side;
CREATE BRANCH frozen;
ALTER BRANCH frozen SET READ ONLY;
