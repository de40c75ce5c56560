INSERT INTO accounts
SELECT n, 'Account ' || n, ['free', 'team', 'business'][1 + skewed(n, 1, 3)], 'C' || skewed(n, 2, 40),
    DATE '2024-01-01' + pick(n, 3, 700)::int
FROM range(100000) rows(n);
INSERT INTO events
SELECT n, skewed(n, 1, 100000), TIMESTAMPTZ '2026-01-01 00:00Z' + to_seconds(n * 10 + pick(n, 2, 10)),
    ['view', 'click', 'search', 'cart', 'purchase', 'refund'][1 + skewed(n, 3, 6)],
    '/' || ['Docs', 'pricing', 'blog', 'App'][1 + pick(n, 4, 4)] || '/page-' || skewed(n, 5, 5000),
    CASE WHEN pick(n, 6, 4) > 0 THEN skewed(n, 7, 50000) / 100 END, pick(n, 8, 100000) / 1000, skewed(n, 9, 600000) / 64,
    pick(n, 10, 1024) / 8, md5(skewed(n, 11, 200000)::text)::uuid,
    '{"os": "' || ['linux', 'mac', 'windows', 'android'][1 + pick(n, 12, 4)] || '", "items": ' || skewed(n, 13, 20)
        || ', "campaign": {"id": ' || skewed(n, 14, 300) || ', "paid": ' || (pick(n, 15, 3) = 0) || '}}'
FROM range(3000000) rows(n);
