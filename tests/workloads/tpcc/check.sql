-- Prints one line for each broken rule, and nothing when the books add up.

SELECT CONCAT('warehouse ', w_id, ': its takings are not the sum of its districts''')
FROM tpcc_warehouse WHERE w_ytd <> (SELECT SUM(d_ytd) FROM tpcc_district WHERE d_w_id = w_id)
UNION ALL
SELECT CONCAT('warehouse ', w_id, ': its takings are not the sum of its payments')
FROM tpcc_warehouse WHERE w_ytd <> (SELECT SUM(h_amount) FROM tpcc_history WHERE h_w_id = w_id)
UNION ALL
SELECT CONCAT('district ', d_w_id, '/', d_id, ': its orders do not match its next order number')
FROM tpcc_district
WHERE d_next_o_id - 1 <> (SELECT COUNT(*) FROM tpcc_order WHERE o_w_id = d_w_id AND o_d_id = d_id)
UNION ALL
SELECT CONCAT('district ', no_w_id, '/', no_d_id, ': its open orders have a gap')
FROM tpcc_new_order GROUP BY no_w_id, no_d_id HAVING MAX(no_o_id) - MIN(no_o_id) + 1 <> COUNT(*)
UNION ALL
SELECT 'open orders are not those without a carrier' FROM tpcc_new_order
HAVING COUNT(*) <> (SELECT COUNT(*) FROM tpcc_order WHERE o_carrier_id IS NULL)
UNION ALL
SELECT 'orders have more or fewer lines than they say' FROM tpcc_order_line
HAVING COUNT(*) <> (SELECT SUM(o_ol_cnt) FROM tpcc_order)
UNION ALL
SELECT 'the stock that left is not what was ordered' FROM tpcc_stock
HAVING SUM(s_ytd) <> (
    SELECT COALESCE(SUM(ol_quantity), 0) FROM tpcc_order_line WHERE ol_o_id > :customers)
UNION ALL
SELECT CONCAT('customer ', w, '/', d, '/', c, ': the balance is not deliveries less payments')
FROM (
    SELECT c_w_id AS w, c_d_id AS d, c_id AS c, c_balance AS amount FROM tpcc_customer
    UNION ALL
    SELECT h_c_w_id, h_c_d_id, h_c_id, h_amount FROM tpcc_history
    UNION ALL
    SELECT o_w_id, o_d_id, o_c_id, -ol_amount FROM tpcc_order
    JOIN tpcc_order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
    WHERE ol_delivery_d IS NOT NULL
) entries GROUP BY w, d, c HAVING SUM(amount) <> 0;
