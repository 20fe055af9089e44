-- A small shop: loading, indexing, reporting, searching and updating.

CREATE TABLE words(id INTEGER PRIMARY KEY, word TEXT);
INSERT INTO words(word) SELECT value FROM json_each('["amber", "birch", "copper", "dusk", "ember",
  "fern", "granite", "harbour", "iron", "juniper", "kelp", "linen", "marble", "nickel", "oak",
  "pewter", "quartz", "rowan", "slate", "teak", "umber", "velvet", "walnut"]');

CREATE TEMP TABLE draws AS
  WITH RECURSIVE draw(n, r) AS (
    SELECT 1, 2463534 UNION ALL SELECT n + 1, r * 48271 % 2147483647 FROM draw WHERE n < 30000)
  SELECT * FROM draw;

CREATE TABLE customers(id INTEGER PRIMARY KEY, name TEXT UNIQUE, region INTEGER, details TEXT);
INSERT INTO customers
  SELECT n, printf('%s-%08x', word, r), r % 17, json_object('tier', r % 5, 'credit', r % 9973)
  FROM draws JOIN words ON words.id = r % 23 + 1 WHERE n <= 3000;

CREATE TABLE products(id INTEGER PRIMARY KEY, title TEXT, cents INTEGER, sold INTEGER DEFAULT 0);
INSERT INTO products(id, title, cents)
  SELECT n, a.word || ' ' || b.word || ' ' || c.word, 100 + r % 20000
  FROM draws, words a, words b, words c
  WHERE n <= 2000 AND a.id = r % 23 + 1 AND b.id = r / 23 % 23 + 1 AND c.id = r / 529 % 23 + 1;

CREATE TABLE orders(id INTEGER PRIMARY KEY, customer INTEGER, product INTEGER, count INTEGER, day TEXT);
CREATE INDEX by_customer ON orders(customer, day);
CREATE TRIGGER sale AFTER INSERT ON orders BEGIN
  UPDATE products SET sold = sold + new.count WHERE id = new.product;
END;
INSERT INTO orders
  SELECT n, r % 3000 + 1, r / 3000 % 2000 + 1, r % 7 + 1, date('2020-01-01', r % 1461 || ' days')
  FROM draws;
CREATE INDEX by_product ON orders(product);
ANALYZE;

SELECT region, substr(day, 1, 4), count(DISTINCT customer), sum(count * cents)
  FROM orders JOIN customers ON customers.id = customer JOIN products ON products.id = product
  GROUP BY 1, 2 ORDER BY 1, 2;

SELECT day, takings, sum(takings) OVER (ORDER BY day ROWS 29 PRECEDING), rank() OVER (ORDER BY takings)
  FROM (SELECT day, sum(count * cents) AS takings
        FROM orders JOIN products ON products.id = product GROUP BY day)
  ORDER BY day;

SELECT name, (SELECT max(day) FROM orders WHERE customer = customers.id)
  FROM customers WHERE details ->> 'tier' = 3 AND name LIKE '%e%' ORDER BY details ->> 'credit', id;

CREATE VIRTUAL TABLE search USING fts5(title);
INSERT INTO search(rowid, title) SELECT id, title FROM products;
SELECT word, (SELECT count(*) FROM search WHERE search MATCH word || ' NOT oak') FROM words;

BEGIN;
UPDATE orders SET day = date(day, '+1 month') WHERE product IN (SELECT id FROM products WHERE cents < 4000);
DELETE FROM orders WHERE customer % 5 = 0;
COMMIT;
VACUUM;
PRAGMA integrity_check;
SELECT count(*), sum(count), max(day) FROM orders;
