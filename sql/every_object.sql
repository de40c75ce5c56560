-- One of each kind of object that a dump must carry. It runs on PostgreSQL too.
CREATE ROLE reader;
CREATE SCHEMA shop;
CREATE TYPE mood AS ENUM ('sad', 'ok');
CREATE DOMAIN positive AS integer NOT NULL DEFAULT 1 CHECK (VALUE > 0);
CREATE TABLE person (
    id serial PRIMARY KEY,
    name text UNIQUE,
    mood mood DEFAULT 'ok',
    moods mood[],
    rank positive,
    twice integer GENERATED ALWAYS AS (id * 2) STORED,
    age integer CHECK (age > 0),
    "Odd ""name""" bytea
);
CREATE TABLE shop.visit (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    person integer REFERENCES person ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED,
    basket jsonb,
    paid numeric(8, 2) DEFAULT 0,
    code varchar(10) DEFAULT 'none',
    at timestamptz DEFAULT now()
);
CREATE INDEX ON person (lower(name)) WHERE age > 1;
CREATE INDEX ON shop.visit (person DESC) INCLUDE (code);
CREATE SEQUENCE shop.ticket START 5 CACHE 3;
CREATE VIEW visitors AS SELECT person.id, name FROM person JOIN shop.visit v ON v.person = person.id;
CREATE VIEW a_view_of_a_view (number) AS SELECT id FROM visitors;
CREATE MATERIALIZED VIEW names AS SELECT name FROM person;
CREATE UNIQUE INDEX ON names (name);
ALTER TABLE person RENAME COLUMN name TO full_name;

COMMENT ON SCHEMA shop IS 'A schema';
COMMENT ON TYPE mood IS 'A type';
COMMENT ON TABLE person IS 'It''s a table';
COMMENT ON COLUMN person.age IS 'A column';
COMMENT ON CONSTRAINT person_age_check ON person IS 'A constraint';
COMMENT ON INDEX person_lower_idx IS 'An index';
GRANT USAGE ON SCHEMA shop TO reader;
GRANT SELECT ON person TO reader;
ALTER TABLE shop.visit OWNER TO reader;
ALTER DEFAULT PRIVILEGES IN SCHEMA shop GRANT SELECT ON TABLES TO reader;

INSERT INTO person (full_name, moods, age, "Odd ""name""") VALUES ('Ann', '{ok,sad}', 30, '\x00ff'), (E'B\to\\b\n', NULL, NULL, NULL);
INSERT INTO shop.visit (person, basket, paid, at) VALUES (1, '{"tea": 2}', 4.5, '2024-02-29 12:00+01');
ALTER TABLE person ADD CONSTRAINT adult CHECK (age > 40 OR age IS NULL) NOT VALID;
REFRESH MATERIALIZED VIEW names;

CREATE TYPE pair AS (a int, b text);
CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.note := 'seen'; RETURN NEW; END $$;
CREATE FUNCTION twice(n int DEFAULT 1) RETURNS int LANGUAGE sql IMMUTABLE STRICT AS 'SELECT n * 2';
CREATE PROCEDURE nothing(INOUT n int) LANGUAGE plpgsql AS $$ BEGIN END $$;
CREATE TABLE reading (id int, at date, note text, place pair, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
CREATE TABLE reading_2024 PARTITION OF reading FOR VALUES FROM ('2024-01-01') TO ('2025-01-01');
CREATE TABLE reading_rest PARTITION OF reading DEFAULT;
CREATE INDEX ON reading (twice(id));
CREATE TRIGGER stamp BEFORE INSERT ON reading FOR EACH ROW WHEN (new.id > 1) EXECUTE FUNCTION stamp();
CREATE TABLE city (name text UNIQUE DEFERRABLE, people int CHECK (people > 0));
CREATE TABLE capital (country text) INHERITS (city);
CREATE VIEW town WITH (security_barrier) AS SELECT name, people FROM city WHERE people < 10 WITH LOCAL CHECK OPTION;
ALTER TABLE city ENABLE ROW LEVEL SECURITY;
CREATE POLICY visited ON city FOR SELECT TO reader USING (people > 1);
GRANT SELECT (name) ON city TO reader;
INSERT INTO reading VALUES (1, '2024-05-05', NULL, (1, 'x')), (2, '2030-01-01', NULL, NULL);
INSERT INTO city VALUES ('Lyon', 5);
INSERT INTO capital VALUES ('Paris', 20, 'FR');

CREATE EXTENSION citext;
CREATE EXTENSION hstore;
CREATE EXTENSION ltree;
CREATE EXTENSION pg_trgm;
CREATE EXTENSION btree_gist;
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TYPE span AS RANGE (subtype = float8);
CREATE TEXT SEARCH DICTIONARY stems (TEMPLATE = snowball, language = 'german');
CREATE TEXT SEARCH CONFIGURATION stemmed (COPY = simple);
ALTER TEXT SEARCH CONFIGURATION stemmed ALTER MAPPING FOR asciiword, word WITH stems;
CREATE TABLE listing (
    id int PRIMARY KEY, owner citext UNIQUE, title text COLLATE "de-x-icu", code text COLLATE caseless, body jsonb,
    extras hstore, place ltree, during daterange, size span, price money, area polygon, markup xml, filter jsonpath,
    words tsvector GENERATED ALWAYS AS (to_tsvector('stemmed', title)) STORED,
    EXCLUDE USING gist (id WITH =, during WITH &&)
) WITH (fillfactor = 80);
ALTER TABLE listing ALTER title SET STATISTICS 50, ALTER body SET STORAGE EXTERNAL, REPLICA IDENTITY FULL;
CREATE INDEX ON listing USING gin (body jsonb_path_ops);
CREATE INDEX ON listing USING gin (title gin_trgm_ops) WITH (fastupdate = off);
CREATE INDEX ON listing USING gin (words);
CREATE INDEX ON listing USING brin (id);
CREATE INDEX ON listing (title COLLATE "C" text_pattern_ops) INCLUDE (price);
CREATE STATISTICS listing_stats ON id, title FROM listing;
CREATE RULE kept AS ON DELETE TO listing WHERE old.id = 1 DO INSTEAD NOTHING;
CREATE TABLE pairs OF pair;
CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN END $$;
CREATE EVENT TRIGGER on_ddl ON ddl_command_end WHEN TAG IN ('DROP VIEW') EXECUTE FUNCTION on_ddl();
INSERT INTO listing VALUES (1, 'Ann', 'Häuser', 'x', '{"a": 1}', 'a=>1', 'a.b', '[2024-01-01,)', '(1.5,2]', 2.5, '((0,0),(1,1),(2,0))', '<a/>', '$.a');
