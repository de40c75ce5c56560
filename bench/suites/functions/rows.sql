INSERT INTO t
SELECT n, 1 + pick(n, 1, 100000), 1 + pick(n, 2, 10000000000), (1 + pick(n, 3, 1000000)) / 64, pick(n, 4, 4096) / 8,
    (1 + pick(n, 5, 10000000)) / 100, ' Item-' || substr(md5(n::text), 1, 4 + pick(n, 6, 20)) || ' of Lot ' || pick(n, 7, 1000),
    'word' || skewed(n, 8, 100), pick(n, 9, 1000000)::text, DATE '2015-01-01' + pick(n, 10, 4000)::int,
    TIMESTAMP '2015-01-01' + to_seconds(pick(n, 11, 300000000)), TIMESTAMPTZ '2015-01-01 00:00Z' + to_seconds(pick(n, 12, 300000000)),
    to_seconds(pick(n, 13, 80000)), md5(n::text)::uuid, '{"a": ' || pick(n, 14, 1000) || ', "b": {"c": "x' || pick(n, 15, 50) || '"}}'
FROM range(1000000) rows(n);
