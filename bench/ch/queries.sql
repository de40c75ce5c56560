-- The CH-benCHmark's 22 questions. A stock row's supplier is s_w_id * s_i_id modulo 10,000, and a customer's nation is
-- the code of the first letter of its state. The loaded orders are of 2020, and every period reaches past today.

-- 1. Delivered lines, by their number within the order.
SELECT ol_number, sum(ol_quantity) AS quantity, sum(ol_amount) AS amount, avg(ol_quantity) AS mean_quantity,
       avg(ol_amount) AS mean_amount, count(*) AS lines
FROM order_line WHERE ol_delivery_d > '2020-01-02'
GROUP BY ol_number ORDER BY ol_number;

-- 2. The European suppliers with the lowest stock of certain items.
SELECT su_suppkey, su_name, n_name, i_id, i_name, su_address, su_phone, su_comment
FROM item
JOIN stock ON s_i_id = i_id
JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN nation ON n_nationkey = su_nationkey
JOIN region ON r_regionkey = n_regionkey
JOIN (SELECT s_i_id AS low_item, min(s_quantity) AS low_quantity
      FROM stock
      JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
      JOIN nation ON n_nationkey = su_nationkey
      JOIN region ON r_regionkey = n_regionkey
      WHERE r_name LIKE 'Europ%' GROUP BY s_i_id) lowest ON low_item = i_id AND low_quantity = s_quantity
WHERE i_data LIKE '%b' AND r_name LIKE 'Europ%'
ORDER BY n_name, su_name, i_id;

-- 3. Undelivered orders of customers in some states, by value.
SELECT ol_o_id, ol_w_id, ol_d_id, sum(ol_amount) AS revenue, o_entry_d
FROM customer
JOIN orders ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id
JOIN new_order ON no_w_id = o_w_id AND no_d_id = o_d_id AND no_o_id = o_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
WHERE c_state LIKE 'A%' AND o_entry_d > '2020-01-02'
GROUP BY ol_o_id, ol_w_id, ol_d_id, o_entry_d ORDER BY revenue DESC, o_entry_d;

-- 4. Orders with a line delivered after their entry, by size.
SELECT o_ol_cnt, count(*) AS orders
FROM orders
WHERE o_entry_d >= '2020-01-02' AND o_entry_d < '2100-01-01'
  AND EXISTS (SELECT FROM order_line
              WHERE ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id AND ol_delivery_d >= o_entry_d)
GROUP BY o_ol_cnt ORDER BY o_ol_cnt;

-- 5. Revenue where the customer and the supplier are of one European nation.
SELECT n_name, sum(ol_amount) AS revenue
FROM customer
JOIN orders ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
JOIN stock ON s_w_id = ol_w_id AND s_i_id = ol_i_id
JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000 AND su_nationkey = ascii(substr(c_state, 1, 1))
JOIN nation ON n_nationkey = su_nationkey
JOIN region ON r_regionkey = n_regionkey
WHERE r_name = 'Europe' AND o_entry_d >= '2020-01-02'
GROUP BY n_name ORDER BY revenue DESC;

-- 6. Revenue of the lines delivered in a period.
SELECT sum(ol_amount) AS revenue
FROM order_line
WHERE ol_delivery_d >= '2020-01-01' AND ol_delivery_d < '2100-01-01' AND ol_quantity BETWEEN 1 AND 100000;

-- 7. Trade between two nations, by year.
SELECT su_nationkey AS seller, substr(c_state, 1, 1) AS buyer, extract(year FROM o_entry_d) AS entered,
       sum(ol_amount) AS revenue
FROM supplier
JOIN stock ON su_suppkey = s_w_id * s_i_id % 10000
JOIN order_line ON ol_supply_w_id = s_w_id AND ol_i_id = s_i_id
JOIN orders ON o_w_id = ol_w_id AND o_d_id = ol_d_id AND o_id = ol_o_id
JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN nation selling ON selling.n_nationkey = su_nationkey
JOIN nation buying ON buying.n_nationkey = ascii(substr(c_state, 1, 1))
WHERE (selling.n_name = 'Germany' AND buying.n_name = 'Cambodia'
       OR selling.n_name = 'Cambodia' AND buying.n_name = 'Germany')
  AND ol_delivery_d BETWEEN '2020-01-02' AND '2100-01-01'
GROUP BY 1, 2, 3 ORDER BY seller, buyer, entered;

-- 8. One nation's share of the European market for certain items, by year.
SELECT extract(year FROM o_entry_d) AS entered,
       sum(CASE WHEN selling.n_name = 'Germany' THEN ol_amount ELSE 0 END) / sum(ol_amount) AS share
FROM item
JOIN stock ON s_i_id = i_id
JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN order_line ON ol_supply_w_id = s_w_id AND ol_i_id = s_i_id AND ol_i_id = i_id
JOIN orders ON o_w_id = ol_w_id AND o_d_id = ol_d_id AND o_id = ol_o_id
JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN nation buying ON buying.n_nationkey = ascii(substr(c_state, 1, 1))
JOIN region ON r_regionkey = buying.n_regionkey
JOIN nation selling ON selling.n_nationkey = su_nationkey
WHERE ol_i_id < 1000 AND r_name = 'Europe' AND i_data LIKE '%b' AND o_entry_d BETWEEN '2020-01-02' AND '2100-01-01'
GROUP BY 1 ORDER BY entered;

-- 9. Takings from certain items, by the supplier's nation and year.
SELECT n_name, extract(year FROM o_entry_d) AS entered, sum(ol_amount) AS takings
FROM item
JOIN order_line ON ol_i_id = i_id
JOIN stock ON s_w_id = ol_supply_w_id AND s_i_id = ol_i_id
JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN orders ON o_w_id = ol_w_id AND o_d_id = ol_d_id AND o_id = ol_o_id
JOIN nation ON n_nationkey = su_nationkey
WHERE i_data LIKE '%BB'
GROUP BY 1, 2 ORDER BY n_name, entered DESC;

-- 10. Customers by the value of what was delivered to them after they ordered it.
SELECT c_id, c_last, sum(ol_amount) AS revenue, c_city, c_phone, n_name
FROM customer
JOIN orders ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
JOIN nation ON n_nationkey = ascii(substr(c_state, 1, 1))
WHERE o_entry_d >= '2020-01-02' AND o_entry_d <= ol_delivery_d
GROUP BY c_id, c_last, c_city, c_phone, n_name ORDER BY revenue DESC;

-- 11. The most ordered items among one nation's stock.
SELECT s_i_id, sum(s_order_cnt) AS ordered
FROM stock
JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN nation ON n_nationkey = su_nationkey
WHERE n_name = 'Germany'
GROUP BY s_i_id
HAVING sum(s_order_cnt) > (SELECT sum(s_order_cnt) * 0.005
                           FROM stock
                           JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
                           JOIN nation ON n_nationkey = su_nationkey
                           WHERE n_name = 'Germany')
ORDER BY ordered DESC;

-- 12. Lines taken by the first two carriers and by the rest, by the size of the order.
SELECT o_ol_cnt, sum(CASE WHEN o_carrier_id = 1 OR o_carrier_id = 2 THEN 1 ELSE 0 END) AS urgent,
       sum(CASE WHEN o_carrier_id <> 1 AND o_carrier_id <> 2 THEN 1 ELSE 0 END) AS ordinary
FROM orders
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
WHERE o_entry_d <= ol_delivery_d AND ol_delivery_d < '2100-01-01'
GROUP BY o_ol_cnt ORDER BY o_ol_cnt;

-- 13. Customers by how many of their orders the last carriers took.
SELECT taken, count(*) AS customers
FROM (SELECT c_id, count(o_id) AS taken
      FROM customer
      LEFT JOIN orders ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id AND o_carrier_id > 8
      GROUP BY c_id) counted
GROUP BY taken ORDER BY customers DESC, taken DESC;

-- 14. The share of revenue from promoted items.
SELECT 100.00 * sum(CASE WHEN i_data LIKE 'PR%' THEN ol_amount ELSE 0 END) / (1 + sum(ol_amount)) AS promoted
FROM order_line JOIN item ON i_id = ol_i_id
WHERE ol_delivery_d >= '2020-01-02' AND ol_delivery_d < '2100-01-01';

-- 15. The supplier with the most revenue.
WITH revenue AS (
    SELECT s_w_id * s_i_id % 10000 AS seller, sum(ol_amount) AS total
    FROM order_line JOIN stock ON s_w_id = ol_supply_w_id AND s_i_id = ol_i_id
    WHERE ol_delivery_d >= '2020-01-02' GROUP BY 1)
SELECT su_suppkey, su_name, su_address, su_phone, total
FROM supplier JOIN revenue ON seller = su_suppkey
WHERE total = (SELECT max(total) FROM revenue)
ORDER BY su_suppkey;

-- 16. How many suppliers without complaints have each kind of item.
SELECT i_name, substr(i_data, 1, 3) AS brand, i_price, count(DISTINCT s_w_id * s_i_id % 10000) AS suppliers
FROM stock JOIN item ON i_id = s_i_id
WHERE i_data NOT LIKE 'zz%'
  AND s_w_id * s_i_id % 10000 NOT IN (SELECT su_suppkey FROM supplier WHERE su_comment LIKE '%bad%')
GROUP BY 1, 2, 3 ORDER BY suppliers DESC;

-- 17. Revenue from lines smaller than their item's average.
SELECT sum(ol_amount) / 2.0 AS yearly
FROM order_line
JOIN (SELECT i_id, avg(ol_quantity) AS usual
      FROM item JOIN order_line ON ol_i_id = i_id
      WHERE i_data LIKE '%b' GROUP BY i_id) averages ON i_id = ol_i_id
WHERE ol_quantity < usual;

-- 18. Large orders and their customers.
SELECT c_last, c_id, o_id, o_entry_d, o_ol_cnt, sum(ol_amount) AS amount
FROM customer
JOIN orders ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
GROUP BY o_id, o_w_id, o_d_id, c_id, c_last, o_entry_d, o_ol_cnt
HAVING sum(ol_amount) > 200 ORDER BY amount DESC, o_entry_d;

-- 19. Revenue from three kinds of item, each in its own warehouses.
SELECT sum(ol_amount) AS revenue
FROM order_line, item
WHERE ol_i_id = i_id AND i_data LIKE '%a' AND ol_quantity BETWEEN 1 AND 10 AND i_price BETWEEN 1 AND 400000
      AND ol_w_id IN (1, 2, 3)
   OR ol_i_id = i_id AND i_data LIKE '%b' AND ol_quantity BETWEEN 1 AND 10 AND i_price BETWEEN 1 AND 400000
      AND ol_w_id IN (1, 2, 4)
   OR ol_i_id = i_id AND i_data LIKE '%c' AND ol_quantity BETWEEN 1 AND 10 AND i_price BETWEEN 1 AND 400000
      AND ol_w_id IN (1, 5, 3);

-- 20. One nation's suppliers with a surplus of certain items.
SELECT su_name, su_address
FROM supplier JOIN nation ON n_nationkey = su_nationkey
WHERE n_name = 'Germany'
  AND su_suppkey IN (SELECT s_w_id * s_i_id % 10000
                     FROM stock JOIN order_line ON ol_i_id = s_i_id
                     WHERE s_i_id IN (SELECT i_id FROM item WHERE i_data LIKE 'co%') AND ol_delivery_d > '2020-05-23'
                     GROUP BY s_i_id, s_w_id, s_quantity HAVING 2 * s_quantity > sum(ol_quantity))
ORDER BY su_name;

-- 21. One nation's suppliers, by how often theirs was the last line of an order to be delivered.
SELECT su_name, count(*) AS waits
FROM supplier
JOIN nation ON n_nationkey = su_nationkey
JOIN stock ON su_suppkey = s_w_id * s_i_id % 10000
JOIN order_line late ON late.ol_w_id = s_w_id AND late.ol_i_id = s_i_id
JOIN orders ON o_w_id = late.ol_w_id AND o_d_id = late.ol_d_id AND o_id = late.ol_o_id
WHERE n_name = 'Germany' AND late.ol_delivery_d > o_entry_d
  AND NOT EXISTS (SELECT FROM order_line later
                  WHERE later.ol_w_id = late.ol_w_id AND later.ol_d_id = late.ol_d_id AND later.ol_o_id = late.ol_o_id
                    AND later.ol_delivery_d > late.ol_delivery_d)
GROUP BY su_name ORDER BY waits DESC, su_name;

-- 22. Customers with a high balance and no order, by nation.
SELECT substr(c_state, 1, 1) AS country, count(*) AS customers, sum(c_balance) AS balance
FROM customer
WHERE substr(c_phone, 1, 1) IN ('1', '2', '3', '4', '5', '6', '7')
  AND c_balance > (SELECT avg(c_balance) FROM customer
                   WHERE c_balance > 0 AND substr(c_phone, 1, 1) IN ('1', '2', '3', '4', '5', '6', '7'))
  AND NOT EXISTS (SELECT FROM orders WHERE o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id)
GROUP BY 1 ORDER BY country;
