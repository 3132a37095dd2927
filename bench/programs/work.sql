-- Fills, indexes and joins a table. The parameter @rows says how large.
CREATE TABLE items(id INTEGER PRIMARY KEY, kind TEXT, body TEXT);
WITH RECURSIVE counter(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter WHERE n < @rows)
INSERT INTO items SELECT n, 'kind' || (n * 7919 % 1009), printf('%.*c', n % 200, 'x') || n FROM counter;
CREATE INDEX by_kind ON items(kind);
SELECT count(*), sum(length(bodies)) FROM (SELECT group_concat(upper(body)) AS bodies FROM items GROUP BY kind);
UPDATE items SET body = replace(body, 'xxx', 'y') WHERE id % 3 = 0;
SELECT count(DISTINCT substr(a.body, -4) || b.kind) FROM items a JOIN items b ON b.id = a.id / 2;
