-- What format 1 has no place for.
CREATE TABLE documents (n int, body text, data jsonb);
CREATE TABLE emptied AS SELECT 1 AS n;
CREATE TABLE object_ids AS SELECT name, id FROM minuet.objects;
INSERT INTO documents VALUES (1, repeat('one chunk ', 1000), NULL), (2, repeat('several ', 10000), to_jsonb(repeat('j', 9000)));
SET minuet.message = 'By row';
UPDATE documents SET n = n * 10;
SET minuet.message = 'In bulk';
TRUNCATE emptied;
