-- TPC-C's five transactions as procedures. They run the statements of minuet_bench/tpcc.py, in the same order.

CREATE FUNCTION skewed(spread integer, least_value integer, most integer) RETURNS integer LANGUAGE plpgsql AS $$
BEGIN
    RETURN (floor(random() * (spread + 1))::integer | (least_value + floor(random() * (most - least_value + 1))::integer))
        % (most - least_value + 1) + least_value;
END $$;

-- The middle one of the customers with a name, or for a negative name the one that is given.
CREATE FUNCTION chosen_customer(w integer, d integer, c integer, name_number integer) RETURNS integer
LANGUAGE plpgsql AS $$
DECLARE
    syllables CONSTANT text[] := '{BAR,OUGHT,ABLE,PRI,PRES,ESE,ANTI,CALLY,ATION,EING}';
    surname text;
    middle integer;
BEGIN
    IF name_number >= 0 THEN
        surname := syllables[name_number / 100 + 1] || syllables[name_number / 10 % 10 + 1]
            || syllables[name_number % 10 + 1];
        SELECT (count(*) - 1) / 2 INTO middle FROM customer WHERE c_w_id = w AND c_d_id = d AND c_last = surname;
        SELECT c_id INTO STRICT c FROM customer WHERE c_w_id = w AND c_d_id = d AND c_last = surname
            ORDER BY c_first LIMIT 1 OFFSET middle;
    END IF;
    RETURN c;
END $$;

CREATE PROCEDURE new_order(
    w integer, warehouses integer, d integer, c integer, lines integer, is_mistaken integer, OUT total numeric)
LANGUAGE plpgsql AS $$
DECLARE
    suppliers integer[];
    all_local integer := 1;
    o integer;
    i integer;
    quantity integer;
    district_tax numeric;
    article record;
    stocked record;
    buyer record;
BEGIN
    FOR line IN 1..lines LOOP
        suppliers[line] := w;
        IF warehouses > 1 AND random() < 0.01 THEN
            suppliers[line] := (w + floor(random() * (warehouses - 1))::integer) % warehouses + 1;
            all_local := 0;
        END IF;
    END LOOP;
    UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = w AND d_id = d
        RETURNING d_next_o_id - 1, d_tax INTO o, district_tax;
    INSERT INTO orders VALUES (w, d, o, c, now(), NULL, lines, all_local);
    INSERT INTO new_order VALUES (w, d, o);
    total := 0;
    FOR line IN 1..lines LOOP
        i := CASE WHEN is_mistaken = 1 AND line = lines THEN 0 ELSE skewed(8191, 1, 100000) END;
        quantity := 1 + floor(random() * 10)::integer;
        SELECT i_price, i_name, i_data INTO article FROM item WHERE i_id = i;
        IF NOT FOUND THEN
            ROLLBACK;
            RETURN;
        END IF;
        UPDATE stock
            SET s_quantity = s_quantity - quantity + CASE WHEN s_quantity - quantity < 10 THEN 91 ELSE 0 END,
                s_ytd = s_ytd + quantity, s_order_cnt = s_order_cnt + 1,
                s_remote_cnt = s_remote_cnt + CASE WHEN s_w_id = w THEN 0 ELSE 1 END
            WHERE s_w_id = suppliers[line] AND s_i_id = i
            RETURNING s_quantity, s_data, CASE d
                WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
                WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
                WHEN 9 THEN s_dist_09 WHEN 10 THEN s_dist_10 END AS note
            INTO STRICT stocked;
        INSERT INTO order_line
            VALUES (w, d, o, line, i, suppliers[line], NULL, quantity, quantity * article.i_price, stocked.note);
        total := total + quantity * article.i_price;
    END LOOP;
    SELECT c_discount, c_last, c_credit, w_tax INTO STRICT buyer FROM customer, warehouse
        WHERE w_id = w AND c_w_id = w AND c_d_id = d AND c_id = c;
    total := round(total * (1 - buyer.c_discount) * (1 + buyer.w_tax + district_tax), 2);
END $$;

CREATE PROCEDURE payment(
    w integer, d integer, cw integer, cd integer, c integer, name_number integer, cents integer, OUT balance numeric)
LANGUAGE plpgsql AS $$
DECLARE
    paid CONSTANT numeric := cents * 0.01;
    own_district record;
    own_warehouse record;
    payer record;
BEGIN
    UPDATE district SET d_ytd = d_ytd + paid WHERE d_w_id = w AND d_id = d
        RETURNING d_name, d_street_1, d_street_2, d_city, d_state, d_zip INTO own_district;
    UPDATE warehouse SET w_ytd = w_ytd + paid WHERE w_id = w
        RETURNING w_name, w_street_1, w_street_2, w_city, w_state, w_zip INTO own_warehouse;
    c := chosen_customer(cw, cd, c, name_number);
    UPDATE customer
        SET c_balance = c_balance - paid, c_ytd_payment = c_ytd_payment + paid, c_payment_cnt = c_payment_cnt + 1,
            c_data = CASE WHEN c_credit = 'BC' THEN left(concat_ws(' ', c_id, c_d_id, c_w_id, d, w, cents, c_data), 500)
                ELSE c_data END
        WHERE c_w_id = cw AND c_d_id = cd AND c_id = c
        RETURNING c_first, c_middle, c_last, c_street_1, c_street_2, c_city, c_state, c_zip, c_phone, c_since, c_credit,
            c_credit_lim, c_discount, c_balance
        INTO STRICT payer;
    INSERT INTO history VALUES (cw, cd, c, w, d, now(), paid, own_warehouse.w_name || '    ' || own_district.d_name);
    balance := payer.c_balance;
END $$;

CREATE PROCEDURE order_status(w integer, d integer, c integer, name_number integer, OUT total numeric)
LANGUAGE plpgsql AS $$
DECLARE
    buyer record;
    latest record;
    line record;
BEGIN
    c := chosen_customer(w, d, c, name_number);
    SELECT c_balance, c_first, c_middle, c_last INTO STRICT buyer FROM customer
        WHERE c_w_id = w AND c_d_id = d AND c_id = c;
    SELECT o_id, o_entry_d, o_carrier_id INTO STRICT latest FROM orders WHERE o_w_id = w AND o_d_id = d AND o_c_id = c
        ORDER BY o_id DESC LIMIT 1;
    total := 0;
    FOR line IN SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
        WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = latest.o_id
    LOOP
        total := total + line.ol_amount;
    END LOOP;
END $$;

CREATE PROCEDURE delivery(w integer, carrier integer) LANGUAGE plpgsql AS $$
DECLARE
    o integer;
    c integer;
    amount numeric;
BEGIN
    FOR d IN 1..10 LOOP
        DELETE FROM new_order WHERE no_w_id = w AND no_d_id = d
            AND no_o_id = (SELECT no_o_id FROM new_order WHERE no_w_id = w AND no_d_id = d ORDER BY no_o_id LIMIT 1)
            RETURNING no_o_id INTO o;
        CONTINUE WHEN NOT FOUND;
        UPDATE orders SET o_carrier_id = carrier WHERE o_w_id = w AND o_d_id = d AND o_id = o RETURNING o_c_id INTO c;
        UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = o;
        SELECT sum(ol_amount) INTO amount FROM order_line WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = o;
        UPDATE customer SET c_balance = c_balance + amount, c_delivery_cnt = c_delivery_cnt + 1
            WHERE c_w_id = w AND c_d_id = d AND c_id = c;
    END LOOP;
END $$;

CREATE PROCEDURE stock_level(w integer, d integer, threshold integer, OUT low bigint) LANGUAGE plpgsql AS $$
DECLARE
    next_order integer;
BEGIN
    SELECT d_next_o_id INTO next_order FROM district WHERE d_w_id = w AND d_id = d;
    SELECT count(DISTINCT s_i_id) INTO low FROM order_line JOIN stock ON s_i_id = ol_i_id
        WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id >= next_order - 20 AND ol_o_id < next_order
          AND s_w_id = w AND s_quantity < threshold;
END $$;
