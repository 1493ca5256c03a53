-- A fact on NULLIF as version 1.0 stored it. Never edit this: later releases must open it.
CREATE TABLE t AS SELECT i % 9 AS a, i % 7 AS b FROM generate_series(1, 9000) i;
ANALYZE t;
INSERT INTO quotsel._tables VALUES ('t', NULL, false, 1900, 10000);
INSERT INTO quotsel._facts VALUES ('t', 'false', '6ce7be32-0431-9780-4bc0-eebba3b8a400', '1', '{-2705430902792750215}', '(NULLIF($1, $2) = 8)', '{1,2}', NULL, 'true', '77', NULL, '9000', '9000', '2026-12-21 02:51:16.92337+00');
