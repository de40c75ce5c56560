-- What the manual's examples take for granted. It ends by printing a time that they can go back to.
CREATE TABLE orders (id int PRIMARY KEY, customer int NOT NULL, total numeric(8, 2) NOT NULL);
CREATE TABLE order_lines (order_id int REFERENCES orders, item text);
INSERT INTO orders SELECT n, n % 50, n % 300 FROM generate_series(1, 20000) n;
INSERT INTO order_lines VALUES (42, 'cello');
CREATE ROLE tester;
CREATE BRANCH dev;
CREATE SNAPSHOT opening;
SELECT clock_timestamp();
DELETE FROM orders WHERE customer = 7;
