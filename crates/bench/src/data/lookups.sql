-- Short joins by key, as the shop's application sends them. It is a pgbench script, with a statement on each line.
\set customer random(1, :customers)
\set order random(1, :orders)
\set product random(1, :products)
SELECT o.status, c.name FROM orders o JOIN customers c ON c.id = o.customer_id WHERE o.id = :order;
SELECT p.brand, i.quantity FROM order_items i JOIN products p ON p.id = i.product_id WHERE i.order_id = :order;
SELECT o.status, s.carrier, t.topic FROM orders o LEFT JOIN shipments s ON s.order_id = o.id LEFT JOIN tickets t ON t.order_id = o.id WHERE o.id = :order;
SELECT o.id, s.carrier FROM orders o JOIN shipments s ON s.order_id = o.id WHERE o.customer_id = :customer ORDER BY o.placed_on DESC LIMIT 10;
SELECT p.category, sum(i.quantity) FROM orders o JOIN order_items i ON i.order_id = o.id JOIN products p ON p.id = i.product_id WHERE o.customer_id = :customer GROUP BY 1;
SELECT c.name FROM customers c WHERE c.id = :customer AND EXISTS (SELECT FROM orders o WHERE o.customer_id = c.id AND o.status = 'returned');
SELECT r.rating, c.name FROM reviews r JOIN customers c ON c.id = r.customer_id WHERE r.product_id = :product AND r.rating <= 2;
SELECT o.id, c.name FROM orders o JOIN customers c ON c.id = o.customer_id WHERE o.id < :order AND o.channel = 'web' ORDER BY o.id DESC LIMIT 25;
