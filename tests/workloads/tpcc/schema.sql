-- The tables and first rows of the TPC-C-like workload, for PostgreSQL and MariaDB alike.
-- The loader fills in :warehouses, :items and :customers (of one district). Money is in cents.

DROP TABLE IF EXISTS tpcc_digit, tpcc_number, tpcc_warehouse, tpcc_district, tpcc_customer,
    tpcc_history, tpcc_order, tpcc_new_order, tpcc_order_line, tpcc_item, tpcc_stock;

CREATE TABLE tpcc_digit (n int PRIMARY KEY);
INSERT INTO tpcc_digit VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
CREATE TABLE tpcc_number (n int PRIMARY KEY);
INSERT INTO tpcc_number
SELECT n FROM (
    SELECT 1 + a.n + 10 * b.n + 100 * c.n + 1000 * d.n + 10000 * e.n AS n
    FROM tpcc_digit a, tpcc_digit b, tpcc_digit c, tpcc_digit d, tpcc_digit e
) numbers WHERE n <= GREATEST(:items, :warehouses) ORDER BY n;

CREATE TABLE tpcc_warehouse (
    w_id int PRIMARY KEY, w_name varchar(16), w_address varchar(70), w_tax int, w_ytd bigint);
INSERT INTO tpcc_warehouse
SELECT n, CONCAT('W', n), MD5(CONCAT('w', n)), n * 37 % 2000, 10000 * :customers
FROM tpcc_number WHERE n <= :warehouses;

CREATE TABLE tpcc_district (
    d_w_id int, d_id int, d_name varchar(16), d_address varchar(70), d_tax int, d_ytd bigint,
    d_next_o_id int, PRIMARY KEY (d_w_id, d_id));
INSERT INTO tpcc_district
SELECT w_id, n + 1, CONCAT('D', n), MD5(CONCAT('d', n)), n * 191 % 2000, 1000 * :customers,
    :customers + 1
FROM tpcc_warehouse, tpcc_digit;

CREATE TABLE tpcc_customer (
    c_w_id int, c_d_id int, c_id int, c_first varchar(16), c_last varchar(16),
    c_address varchar(70), c_credit char(2), c_discount int, c_balance bigint,
    c_ytd_payment bigint, c_payment_cnt int, c_delivery_cnt int, c_data varchar(500),
    PRIMARY KEY (c_w_id, c_d_id, c_id));
-- Three customers share each last name, and one in ten has bad credit.
INSERT INTO tpcc_customer
SELECT d_w_id, d_id, n, LEFT(MD5(CONCAT(d_id, n)), 16), CONCAT('NAME', n % :names),
    MD5(CONCAT('c', n)), CASE WHEN n % 10 = 0 THEN 'BC' ELSE 'GC' END, n * 53 % 5000, -1000,
    1000, 1, 0, REPEAT(MD5(CONCAT(n)), 12)
FROM tpcc_district, tpcc_number WHERE n <= :customers ORDER BY 1, 2, 3;
CREATE INDEX tpcc_customer_name ON tpcc_customer (c_w_id, c_d_id, c_last, c_first);

CREATE TABLE tpcc_history (
    h_c_w_id int, h_c_d_id int, h_c_id int, h_w_id int, h_d_id int, h_date timestamp NULL,
    h_amount int);
INSERT INTO tpcc_history
SELECT c_w_id, c_d_id, c_id, c_w_id, c_d_id, NOW(), 1000 FROM tpcc_customer;

CREATE TABLE tpcc_order (
    o_w_id int, o_d_id int, o_id int, o_c_id int, o_entry_d timestamp NULL, o_carrier_id int,
    o_ol_cnt int, PRIMARY KEY (o_w_id, o_d_id, o_id));
-- Each customer has one order, and the last three orders in ten are yet to be delivered.
INSERT INTO tpcc_order
SELECT c_w_id, c_d_id, c_id, 1 + c_id * 7919 % :customers, NOW(),
    CASE WHEN c_id * 10 <= :customers * 7 THEN 1 + c_id % 10 END, 5 + (c_id * 7 + c_d_id) % 11
FROM tpcc_customer ORDER BY 1, 2, 3;
CREATE INDEX tpcc_order_customer ON tpcc_order (o_w_id, o_d_id, o_c_id, o_id);

CREATE TABLE tpcc_new_order (
    no_w_id int, no_d_id int, no_o_id int, PRIMARY KEY (no_w_id, no_d_id, no_o_id));
INSERT INTO tpcc_new_order SELECT o_w_id, o_d_id, o_id FROM tpcc_order WHERE o_carrier_id IS NULL;

CREATE TABLE tpcc_order_line (
    ol_w_id int, ol_d_id int, ol_o_id int, ol_number int, ol_i_id int, ol_supply_w_id int,
    ol_delivery_d timestamp NULL, ol_quantity int, ol_amount int,
    PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number));
INSERT INTO tpcc_order_line
SELECT o_w_id, o_d_id, o_id, n, 1 + (o_id * 7919 + o_d_id * 613 + n * 104729) % :items, o_w_id,
    CASE WHEN o_carrier_id IS NOT NULL THEN o_entry_d END, 5,
    CASE WHEN o_carrier_id IS NULL THEN 1 + o_id * n * 31 % 999999 ELSE 0 END
FROM tpcc_order, tpcc_number WHERE n <= 15 AND n <= o_ol_cnt ORDER BY 1, 2, 3, 4;

CREATE TABLE tpcc_item (i_id int PRIMARY KEY, i_name varchar(24), i_price int, i_data varchar(50));
INSERT INTO tpcc_item
SELECT n, CONCAT('ITEM', n), 100 + n * 97 % 9901, MD5(CONCAT('i', n))
FROM tpcc_number WHERE n <= :items;

CREATE TABLE tpcc_stock (
    s_w_id int, s_i_id int, s_quantity int, s_ytd int, s_order_cnt int, s_remote_cnt int,
    s_data varchar(290), PRIMARY KEY (s_w_id, s_i_id));
INSERT INTO tpcc_stock
SELECT w_id, i_id, 10 + (i_id * 13 + w_id) % 91, 0, 0, 0, REPEAT(i_data, 9)
FROM tpcc_warehouse, tpcc_item ORDER BY 1, 2;

DROP TABLE tpcc_digit, tpcc_number;
