-- A web shop with the skew and correlation of real data, which independence assumptions get wrong.
-- The same :scale gives the same rows; 1 gives 1.3 million. To load it by hand:
--     psql -v scale=1 -f shop.sql

CREATE TABLE suppliers (id int, name text, country text, tier int);
CREATE TABLE products (id int, supplier_id int, category text, brand text, price numeric(8, 2), discontinued boolean);
CREATE TABLE customers (id int, name text, segment text, country text, city text, signed_up_on date);
CREATE TABLE orders (id int, customer_id int, placed_on date, status text, channel text, currency text);
CREATE TABLE order_items (order_id int, line_number int, product_id int, quantity int);
CREATE TABLE shipments (order_id int, carrier text, days_in_transit int, customs_cleared boolean);
CREATE TABLE reviews (id int, product_id int, customer_id int, rating int, written_on date);
CREATE TABLE tickets (id int, order_id int, topic text, priority text);

SELECT setseed(0.42);

-- A number from 1 to n. The higher the skew, the more often it is a low one.
CREATE FUNCTION pg_temp.skewed(n float8, skew float8) RETURNS int
    LANGUAGE sql AS 'SELECT 1 + floor(floor(n) * random() ^ skew)::int';

CREATE TEMPORARY TABLE countries (number, code, currency, carrier, cities) AS VALUES
    (1, 'US', 'USD', 'Eagle Post', ARRAY['New York', 'Chicago', 'Austin', 'Seattle']),
    (2, 'DE', 'EUR', 'Rheinpaket', ARRAY['Berlin', 'Hamburg', 'Munich', 'Cologne']),
    (3, 'GB', 'GBP', 'Albion Mail', ARRAY['London', 'Leeds', 'Glasgow', 'Bristol']),
    (4, 'FR', 'EUR', 'Colis Bleu', ARRAY['Paris', 'Lyon', 'Lille', 'Nantes']),
    (5, 'JP', 'JPY', 'Tsubame', ARRAY['Tokyo', 'Osaka', 'Nagoya', 'Sapporo']),
    (6, 'CA', 'CAD', 'Maple Freight', ARRAY['Toronto', 'Montreal', 'Vancouver', 'Calgary']),
    (7, 'BR', 'BRL', 'Tucano', ARRAY['Sao Paulo', 'Recife', 'Curitiba', 'Salvador']),
    (8, 'IN', 'INR', 'Monsoon Cargo', ARRAY['Mumbai', 'Delhi', 'Pune', 'Chennai']),
    (9, 'AU', 'AUD', 'Outback Express', ARRAY['Sydney', 'Melbourne', 'Perth', 'Brisbane']),
    (10, 'CH', 'CHF', 'Alpenpost', ARRAY['Zurich', 'Geneva', 'Basel', 'Bern']);

INSERT INTO suppliers
SELECT id, 'Supplier ' || id, code, CASE WHEN id <= 10 THEN 1 WHEN id <= 60 THEN 2 ELSE 3 END
FROM (SELECT id, pg_temp.skewed(10, 2) AS number FROM generate_series(1, 300) id) s
JOIN countries USING (number) ORDER BY id;

-- A supplier has one brand and one category. Low ids are the best sellers, from the big suppliers.
INSERT INTO products
SELECT id, supplier_id,
       (ARRAY['office', 'grocery', 'books', 'toys', 'clothing', 'garden', 'sports', 'electronics'])[kind],
       'Brand ' || supplier_id, round((2 ^ kind * (1 + 2 * random()))::numeric, 2),
       random() < (id / (10000 * :scale)::float8) ^ 3
FROM (SELECT id, supplier_id, 1 + (supplier_id - 1) % 8 AS kind
      FROM (SELECT id, pg_temp.skewed(CASE WHEN id <= 200 * :scale THEN 3 ELSE 300 END, 2) AS supplier_id
            FROM generate_series(1, (10000 * :scale)::int) id) p) p;

-- The city tells the country. The earliest customers are the few wholesale ones.
INSERT INTO customers
SELECT id, 'Customer ' || id,
       CASE WHEN id <= 250 * :scale THEN 'wholesale' WHEN draw < 0.15 THEN 'business' ELSE 'consumer' END,
       code, cities[city], date '2019-01-01' + (1800 * sqrt(id / (50000 * :scale)::float8))::int
FROM (SELECT id, pg_temp.skewed(10, 2.5) AS number, pg_temp.skewed(4, 2) AS city, random() AS draw
      FROM generate_series(1, (50000 * :scale)::int) id) c
JOIN countries USING (number) ORDER BY id;
ANALYZE customers;

-- Wholesale customers place a quarter of the orders. Only recent orders are still open.
INSERT INTO orders
SELECT o.id, customer_id, date '2024-01-01' + day,
       CASE WHEN day >= 724 THEN 'pending' WHEN day >= 712 THEN 'shipped'
            WHEN draw < 0.03 THEN 'returned' ELSE 'delivered' END,
       CASE WHEN segment = 'wholesale' THEN 'api' WHEN other_draw < 0.2 + day / 1500.0 THEN 'app' ELSE 'web' END,
       currency
FROM (SELECT id, pg_temp.skewed(50000 * :scale, 4) AS customer_id, random() AS draw, random() AS other_draw,
             (730 * (id / (300000 * :scale)::float8) ^ 0.8)::int AS day
      FROM generate_series(1, (300000 * :scale)::int) id) o
JOIN customers c ON c.id = customer_id JOIN countries ON code = country ORDER BY o.id;
ANALYZE orders;

-- Wholesale orders have more lines, for more pieces, of the best sellers.
INSERT INTO order_items
SELECT id, line_number, pg_temp.skewed(10000 * :scale, CASE channel WHEN 'api' THEN 8 ELSE 2 END),
       CASE channel WHEN 'api' THEN 10 * pg_temp.skewed(20, 2) ELSE pg_temp.skewed(4, 3) END
FROM (SELECT id, channel, pg_temp.skewed(CASE channel WHEN 'api' THEN 6 ELSE 2 END, 1.5) AS lines
      FROM orders ORDER BY id) o,
     generate_series(1, lines) line_number;

-- Each country has its carrier, and two of them are slow.
INSERT INTO shipments
SELECT id, carrier, pg_temp.skewed(5, 1) + CASE WHEN code IN ('BR', 'IN') THEN 8 ELSE 0 END, code <> 'US'
FROM (SELECT o.id, carrier, code
      FROM orders o JOIN customers c ON c.id = customer_id JOIN countries ON code = country
      WHERE status <> 'pending' ORDER BY o.id) o;
ANALYZE order_items, shipments;

-- Only small buyers write reviews, and they rate slow or returned orders low.
INSERT INTO reviews
SELECT row_number() OVER (), product_id, customer_id,
       CASE WHEN unhappy THEN pg_temp.skewed(3, 2) ELSE 6 - pg_temp.skewed(3, 2) END, written_on
FROM (SELECT product_id, customer_id, days_in_transit > 8 OR status = 'returned' AS unhappy,
             placed_on + days_in_transit AS written_on
      FROM orders o JOIN order_items i ON i.order_id = o.id JOIN shipments s ON s.order_id = o.id
      WHERE channel <> 'api' AND hashint4(o.id) % 4 = 0 ORDER BY o.id, line_number) r;

-- Tickets are mostly about slow or returned orders.
INSERT INTO tickets
SELECT row_number() OVER (), id,
       CASE WHEN status = 'returned' THEN 'refund' WHEN days_in_transit > 8 THEN 'late delivery' ELSE 'question' END,
       CASE WHEN channel = 'api' THEN 'urgent' WHEN random() < 0.2 THEN 'high' ELSE 'normal' END
FROM (SELECT id, status, channel, days_in_transit FROM orders JOIN shipments ON order_id = id
      WHERE status = 'returned' OR hashint4(id) % CASE WHEN days_in_transit > 8 THEN 2 ELSE 50 END = 0
      ORDER BY id) t;

ALTER TABLE suppliers ADD PRIMARY KEY (id);
ALTER TABLE products ADD PRIMARY KEY (id), ADD FOREIGN KEY (supplier_id) REFERENCES suppliers;
ALTER TABLE customers ADD PRIMARY KEY (id);
ALTER TABLE orders ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customers;
ALTER TABLE order_items ADD PRIMARY KEY (order_id, line_number),
    ADD FOREIGN KEY (order_id) REFERENCES orders, ADD FOREIGN KEY (product_id) REFERENCES products;
ALTER TABLE shipments ADD PRIMARY KEY (order_id), ADD FOREIGN KEY (order_id) REFERENCES orders;
ALTER TABLE reviews ADD PRIMARY KEY (id),
    ADD FOREIGN KEY (product_id) REFERENCES products, ADD FOREIGN KEY (customer_id) REFERENCES customers;
ALTER TABLE tickets ADD PRIMARY KEY (id), ADD FOREIGN KEY (order_id) REFERENCES orders;
CREATE INDEX ON products (supplier_id);
CREATE INDEX ON orders (customer_id);
CREATE INDEX ON order_items (product_id);
CREATE INDEX ON reviews (product_id);
CREATE INDEX ON reviews (customer_id);
CREATE INDEX ON tickets (order_id);

DROP TABLE countries;
DROP FUNCTION pg_temp.skewed;
ANALYZE;
