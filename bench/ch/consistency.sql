-- TPC-C's consistency conditions, by their numbers. Each query counts the rows that break one.
-- The 11th holds only until the first delivery.

-- 1 and 8. A warehouse's takings are those of its districts, and those of its history.
SELECT count(*) FROM warehouse
JOIN (SELECT d_w_id, sum(d_ytd) AS in_districts FROM district GROUP BY 1) d ON d_w_id = w_id
JOIN (SELECT h_w_id, sum(h_amount) AS in_history FROM history GROUP BY 1) h ON h_w_id = w_id
WHERE w_ytd <> in_districts OR w_ytd <> in_history;

-- 2 and 3. A district's orders end just before its next number, and the undelivered ones have no gap.
SELECT count(*) FROM district
JOIN (SELECT o_w_id, o_d_id, max(o_id) AS newest FROM orders GROUP BY 1, 2) o ON o_w_id = d_w_id AND o_d_id = d_id
LEFT JOIN (SELECT no_w_id, no_d_id, min(no_o_id) AS low, max(no_o_id) AS high, count(*) AS waiting
           FROM new_order GROUP BY 1, 2) n ON no_w_id = d_w_id AND no_d_id = d_id
WHERE newest <> d_next_o_id - 1 OR high <> newest OR waiting <> high - low + 1;

-- 4, 6 and 7. An order has as many lines as it says, and they are delivered just when it has a carrier.
SELECT count(*) FROM orders
FULL JOIN (SELECT ol_w_id, ol_d_id, ol_o_id, count(*) AS lines, count(ol_delivery_d) AS delivered
           FROM order_line GROUP BY 1, 2, 3) l ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
WHERE lines IS DISTINCT FROM o_ol_cnt OR delivered <> CASE WHEN o_carrier_id IS NULL THEN 0 ELSE lines END;

-- 5. An order has no carrier just while it is new.
SELECT count(*) FROM orders LEFT JOIN new_order ON no_w_id = o_w_id AND no_d_id = o_d_id AND no_o_id = o_id
WHERE (o_carrier_id IS NULL) <> (no_o_id IS NOT NULL);

-- 9. A district's takings are those of its history.
SELECT count(*) FROM district
JOIN (SELECT h_w_id, h_d_id, sum(h_amount) AS paid FROM history GROUP BY 1, 2) h ON h_w_id = d_w_id AND h_d_id = d_id
WHERE d_ytd <> paid;

-- 10 and 12. A customer owes what was delivered, less what was paid.
SELECT count(*) FROM customer
JOIN (SELECT h_c_w_id, h_c_d_id, h_c_id, sum(h_amount) AS paid FROM history GROUP BY 1, 2, 3) h
  ON h_c_w_id = c_w_id AND h_c_d_id = c_d_id AND h_c_id = c_id
LEFT JOIN (SELECT o_w_id, o_d_id, o_c_id, sum(ol_amount) AS delivered
           FROM orders JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
           WHERE ol_delivery_d IS NOT NULL GROUP BY 1, 2, 3) o ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id
WHERE c_ytd_payment <> paid OR c_balance <> coalesce(delivered, 0) - paid;
