-- A copy of sql/every_object.sql as it was for format 1, since that file may grow.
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
