CREATE TABLE t (
    id int PRIMARY KEY, i int, b bigint, f float8, r real, n numeric(12, 2), s text, w text, digits text, d date,
    ts timestamp, tz timestamptz, span interval, u uuid, j jsonb
);
