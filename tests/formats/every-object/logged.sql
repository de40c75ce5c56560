-- What only the log and the incremental backup hold.
ALTER TABLE items DROP old;
ALTER TABLE items ADD note text DEFAULT 'none';
ALTER TABLE items RENAME stock TO on_hand;
ALTER TABLE lines ALTER n TYPE bigint USING n * 10;
ALTER TABLE keyless ADD added int;
ALTER TYPE mood ADD VALUE 'meh' BEFORE 'ok';
DROP TABLE doomed;
DELETE FROM items WHERE id BETWEEN 101 AND 200;
UPDATE large SET counter = 1 WHERE id = 1;
-- Larger than one command of a cluster.
INSERT INTO large VALUES (3, 0, repeat('x', 270000));
CREATE USER late;
GRANT SELECT ON large TO late;
REVOKE UPDATE ON items FROM staff;
DELETE FROM items WHERE id = 5;
CREATE SNAPSHOT altered;

-- Merged once, and changed on both sides since.
CREATE BRANCH sale;
UPDATE sale.items SET note = 'merged' WHERE id = 1;
MERGE BRANCH sale;
UPDATE sale.items SET note = 'unmerged' WHERE id = 2;
UPDATE items SET note = 'main' WHERE id = 1;
DELETE FROM sale.keyless WHERE word = 'other';
INSERT INTO sale.keyless VALUES ('from sale', 3, 3);
UPDATE keyless SET n = 9 WHERE word = 'twin';
CREATE TABLE sale.coupons (code text PRIMARY KEY);
INSERT INTO sale.coupons VALUES ('spring');
CREATE SNAPSHOT on_sale FROM BRANCH sale;

-- A branch that outlives its parent, one that conflicts, and one that was reset.
CREATE BRANCH parent FROM BRANCH sale;
UPDATE parent.items SET note = 'parent' WHERE id = 3;
CREATE BRANCH orphan FROM BRANCH parent;
DROP BRANCH parent;
CREATE BRANCH rival;
UPDATE rival.items SET price = 40 WHERE id = 4;
UPDATE items SET price = 44 WHERE id = 4;
CREATE BRANCH rewound;
TRUNCATE rewound.keyless;
RESET BRANCH rewound TO SNAPSHOT loaded;
CREATE SNAPSHOT passing;
DROP SNAPSHOT passing;
\connect other
INSERT INTO notes (note) VALUES ('logged');
