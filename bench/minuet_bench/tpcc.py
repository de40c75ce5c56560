"""TPC-C's five transactions as pgbench scripts, without think times.

The scripts expect the variable `warehouses`. pgbench has no loops, so repeated steps are written out here.
"""

from pathlib import Path

from .tpcc_data import CUSTOMERS, DISTRICTS, ITEMS, SYLLABLES

MAX_LINES = 15


def skewed(spread: int, least: int, most: int) -> str:
    """TPC-C's NURand."""
    return f"(random(0, {spread}) | random({least}, {most})) % {most - least + 1} + {least}"


def warehouse_unless(percent_remote: int) -> str:
    other = "(:w + random(0, greatest(:warehouses - 2, 0))) % :warehouses + 1"
    return f"CASE WHEN random(1, 100) > {percent_remote} THEN :w ELSE {other} END"


PLACE = rf"""
\set w :client_id % :warehouses + 1
\set d random(1, {DISTRICTS})
"""


def choose_customer() -> str:
    """Sets `c`, in district `cd` of warehouse `cw`: three times in five the middle one of those with some name."""
    syllables = ",".join(SYLLABLES)
    name = " || ".join(f"split_part('{syllables}', ',', :{digit})" for digit in ("hundreds", "tens", "ones"))
    namesakes = f"customer WHERE c_w_id = :cw AND c_d_id = :cd AND c_last = {name}"
    return rf"""
\set c {skewed(1023, 1, CUSTOMERS)}
\if random(1, 100) <= 60
\set name {skewed(255, 0, 999)}
\set hundreds :name / 100 + 1
\set tens :name / 10 % 10 + 1
\set ones :name % 10 + 1
SELECT (count(*) - 1) / 2 AS middle FROM {namesakes} \gset
SELECT c_id AS c FROM {namesakes} ORDER BY c_first LIMIT 1 OFFSET :middle \gset
\endif
"""


def new_order() -> str:
    """One in a hundred names an item that does not exist, and rolls back."""
    lines = range(1, MAX_LINES + 1)
    supplies = "".join(f"\\set supply{line} {warehouse_unless(1)}\n" for line in lines)
    all_local = " AND ".join(f"(:lines < {line} OR :supply{line} = :w)" for line in lines)
    return rf"""{PLACE}{supplies}
\set c {skewed(1023, 1, CUSTOMERS)}
\set lines random(5, {MAX_LINES})
\set is_mistaken random(1, 100) = 1
\set all_local CASE WHEN {all_local} THEN 1 ELSE 0 END
BEGIN;
UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = :w AND d_id = :d
    RETURNING d_next_o_id - 1 AS o, d_tax \gset
INSERT INTO orders VALUES (:w, :d, :o, :c, now(), NULL, :lines, :all_local);
INSERT INTO new_order VALUES (:w, :d, :o);
{"".join(map(order_line, lines))}
SELECT c_discount, c_last, c_credit, w_tax FROM customer, warehouse
    WHERE w_id = :w AND c_w_id = :w AND c_d_id = :d AND c_id = :c;
\if :is_mistaken
ROLLBACK;
\else
COMMIT;
\endif
"""


def order_line(line: int) -> str:
    note = " ".join(f"WHEN {district} THEN s_dist_{district:02}" for district in range(1, DISTRICTS + 1))
    return rf"""
\if :lines >= {line}
\set i CASE WHEN :is_mistaken AND :lines = {line} THEN 0 ELSE {skewed(8191, 1, ITEMS)} END
\set quantity random(1, 10)
\set remote CASE WHEN :supply{line} = :w THEN 0 ELSE 1 END
SELECT i_price, i_name, i_data FROM item WHERE i_id = :i \aset
\if :i > 0
UPDATE stock
    SET s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity < 10 THEN 91 ELSE 0 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply{line} AND s_i_id = :i
    RETURNING s_quantity, s_data, CASE :d::integer {note} END AS note \gset
INSERT INTO order_line
    VALUES (:w, :d, :o, {line}, :i, :supply{line}, NULL, :quantity, :quantity::integer * :i_price::numeric, :note);
\endif
\endif
"""


def payment() -> str:
    paid = ":cents::integer * 0.01"
    entry = "concat_ws(' ', c_id, c_d_id, c_w_id, :d::integer, :w::integer, :cents::integer, c_data)"
    return rf"""{PLACE}
\set cw {warehouse_unless(15)}
\set cd CASE WHEN :cw = :w THEN :d ELSE random(1, {DISTRICTS}) END
\set cents random(100, 500000)
BEGIN;
UPDATE district SET d_ytd = d_ytd + {paid} WHERE d_w_id = :w AND d_id = :d
    RETURNING d_name, d_street_1, d_street_2, d_city, d_state, d_zip \gset
UPDATE warehouse SET w_ytd = w_ytd + {paid} WHERE w_id = :w
    RETURNING w_name, w_street_1, w_street_2, w_city, w_state, w_zip \gset
{choose_customer()}
UPDATE customer
    SET c_balance = c_balance - {paid}, c_ytd_payment = c_ytd_payment + {paid}, c_payment_cnt = c_payment_cnt + 1,
        c_data = CASE WHEN c_credit = 'BC' THEN left({entry}, 500) ELSE c_data END
    WHERE c_w_id = :cw AND c_d_id = :cd AND c_id = :c
    RETURNING c_first, c_middle, c_last, c_street_1, c_street_2, c_city, c_state, c_zip, c_phone, c_since, c_credit,
        c_credit_lim, c_discount, c_balance;
INSERT INTO history VALUES (:cw, :cd, :c, :w, :d, now(), {paid}, :w_name::text || '    ' || :d_name::text);
COMMIT;
"""


def order_status() -> str:
    return rf"""{PLACE}
\set cw :w
\set cd :d
BEGIN READ ONLY;
{choose_customer()}
SELECT c_balance, c_first, c_middle, c_last FROM customer WHERE c_w_id = :w AND c_d_id = :d AND c_id = :c;
SELECT o_id AS o, o_entry_d, o_carrier_id FROM orders WHERE o_w_id = :w AND o_d_id = :d AND o_c_id = :c
    ORDER BY o_id DESC LIMIT 1 \gset
SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
    WHERE ol_w_id = :w AND ol_d_id = :d AND ol_o_id = :o;
COMMIT;
"""


def delivery() -> str:
    oldest = "SELECT no_o_id FROM new_order WHERE no_w_id = :w AND no_d_id = :d ORDER BY no_o_id LIMIT 1"
    lines = "ol_w_id = :w AND ol_d_id = :d AND ol_o_id = :o"
    in_district = rf"""
\set o 0
DELETE FROM new_order WHERE no_w_id = :w AND no_d_id = :d AND no_o_id = ({oldest}) RETURNING no_o_id AS o \aset
\if :o > 0
UPDATE orders SET o_carrier_id = :carrier WHERE o_w_id = :w AND o_d_id = :d AND o_id = :o RETURNING o_c_id AS c \gset
UPDATE order_line SET ol_delivery_d = now() WHERE {lines};
SELECT sum(ol_amount) AS amount FROM order_line WHERE {lines} \gset
UPDATE customer SET c_balance = c_balance + :amount, c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w AND c_d_id = :d AND c_id = :c;
\endif
"""
    districts = "".join(f"\\set d {district}{in_district}" for district in range(1, DISTRICTS + 1))
    return f"{PLACE}\\set carrier random(1, 10)\nBEGIN;\n{districts}COMMIT;\n"


def stock_level() -> str:
    return rf"""{PLACE}
\set threshold random(10, 20)
BEGIN READ ONLY;
SELECT d_next_o_id AS next, d_next_o_id - 20 AS first FROM district WHERE d_w_id = :w AND d_id = :d \gset
SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_i_id = ol_i_id
    WHERE ol_w_id = :w AND ol_d_id = :d AND ol_o_id >= :first AND ol_o_id < :next
      AND s_w_id = :w AND s_quantity < :threshold;
COMMIT;
"""


def write_scripts(directory: Path) -> list[str]:
    """Returns pgbench's options for the standard mix."""
    options = []
    for script, percent in (new_order, 45), (payment, 43), (order_status, 4), (delivery, 4), (stock_level, 4):
        path = directory / f"{script.__name__}.sql"
        path.write_text(script())
        options.append(f"--file={path}@{percent}")
    return options
