CREATE TABLE accounts (id int PRIMARY KEY, name text, plan text, country text, created date);
CREATE TABLE events (
    id bigint PRIMARY KEY, account int, moment timestamptz, kind text, page text, amount numeric(10, 2), price numeric,
    seconds float8, score real, device uuid, properties jsonb
);
