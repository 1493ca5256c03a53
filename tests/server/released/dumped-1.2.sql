-- What version 1.2 dumped about one table. Never edit this: later releases must open it.
CREATE TABLE t AS SELECT i AS id, i % 6 AS a, 'v' || i % 6 AS b, i % 5 + 0.5 AS c
FROM generate_series(1, 120) i;
ANALYZE t;
INSERT INTO quotsel._dump VALUES ('1', 'public.t', NULL, 'true', '1900', '10000', NULL, NULL, NULL);
INSERT INTO quotsel._dump VALUES ('2', 'public.v', NULL, 'true', '1900', '10000', NULL, NULL, NULL);
INSERT INTO quotsel._dump VALUES ('1', 'public.t', NULL, NULL, NULL, NULL, '(c = ANY (''{0.5,1.5}''::numeric[])) AND ((lower(b) ~~ ''v%''::text) OR (a IS NULL)) AND (id > 9)', '77', '120');
CREATE MATERIALIZED VIEW v AS TABLE t;
ANALYZE t;
