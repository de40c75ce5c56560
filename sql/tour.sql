-- A tour of Minuet. Start a server with `minuet`, then:
--
--   psql -h 127.0.0.1 -p 5433 -U postgres -a -f sql/tour.sql
--
-- It works in a database of its own, `minuet_tour`, which it makes afresh each time.

DROP DATABASE IF EXISTS minuet_tour;
CREATE DATABASE minuet_tour;
\connect minuet_tour

-- Tables, constraints and transactions are PostgreSQL's.
CREATE TABLE products (
    id    serial PRIMARY KEY,
    name  text NOT NULL UNIQUE,
    price numeric(8, 2) NOT NULL CHECK (price > 0)
);
CREATE TABLE orders (
    id       serial PRIMARY KEY,
    product  integer NOT NULL REFERENCES products ON DELETE CASCADE,
    quantity integer NOT NULL
);
INSERT INTO products (name, price) VALUES ('cello', 900), ('flute', 300), ('viola', 600);
INSERT INTO orders (product, quantity) SELECT 1 + n % 3, 1 + n % 4 FROM generate_series(1, 20000) AS n;

-- A snapshot keeps this moment, and copies nothing.
CREATE SNAPSHOT opening;

-- A branch is a writable database that starts from a snapshot. It shows as a schema.
CREATE BRANCH sale FROM SNAPSHOT opening;
UPDATE sale.products SET price = price * 0.9;

-- Meanwhile the main branch goes its own way.
BEGIN;
UPDATE products SET price = 320 WHERE name = 'flute';
DELETE FROM products WHERE name = 'viola';
COMMIT;

-- The past is still there.
SELECT name, price FROM products AS OF SNAPSHOT opening ORDER BY name;

-- One query can join the snapshot, the present and the branch.
SELECT was.name, was.price AS at_opening, present.price AS today, reduced.price AS on_sale
FROM opening.products AS was
LEFT JOIN products AS present USING (id)
JOIN sale.products AS reduced USING (id)
ORDER BY was.name;

-- An application runs on a branch unchanged: set this, or connect to the database "minuet_tour/sale".
SET minuet.branch = 'sale';
SELECT minuet.current_branch(), name, sum(price * quantity) AS revenue
FROM orders JOIN products ON products.id = product
GROUP BY name
ORDER BY revenue DESC;
RESET minuet.branch;

-- A lookup by key runs as a transaction on the tree. A report scans a snapshot, and blocks no writer.
EXPLAIN SELECT * FROM orders WHERE id = 42;
EXPLAIN SELECT product, sum(quantity) FROM orders GROUP BY product;

SELECT name, parent FROM minuet.branches ORDER BY name;
DROP BRANCH sale;
DROP SNAPSHOT opening;
