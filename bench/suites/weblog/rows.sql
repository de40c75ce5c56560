INSERT INTO visits
SELECT n, TIMESTAMP '2026-07-01' + to_seconds(n * 2678400 // 3000000), DATE '2026-07-01' + (n * 31 // 3000001)::int,
    skewed(n, 1, 500), hash(skewed(n, 2, 600000)) >> 2, n // 7 + pick(n, 3, 50), skewed(n, 4, 900),
    'C' || skewed(n, 5, 150), pick(n, 6, 4000000000),
    'https://site' || skewed(n, 1, 500) || '.example/' || ['news', 'shop', 'forum', 'video', 'maps'][1 + pick(n, 7, 5)]
        || '/' || substr(md5(skewed(n, 8, 2000)::text), 1, 8 + skewed(n, 8, 2000) % 24) || '?page=' || skewed(n, 9, 9),
    CASE WHEN pick(n, 10, 5) = 0 THEN '' ELSE 'https://www.ref' || skewed(n, 11, 3000) || '.example/from/' || skewed(n, 12, 100) END,
    'Title of Page ' || skewed(n, 8, 200000) || ['', ' - News', ' | Shop', ' (Forum)'][1 + pick(n, 13, 4)],
    CASE WHEN pick(n, 14, 8) > 0 THEN '' ELSE 'how to find thing ' || skewed(n, 15, 150000) END,
    'Browser/' || skewed(n, 16, 40) || '.0 (System ' || skewed(n, 17, 12) || ')',
    CASE WHEN pick(n, 18, 10) > 0 THEN '' ELSE 'model ' || skewed(n, 19, 60) END,
    skewed(n, 17, 12), skewed(n, 16, 40), 320 + 16 * pick(n, 20, 100), 240 + 12 * pick(n, 21, 80),
    [200, 200, 200, 200, 200, 200, 304, 301, 404, 500][1 + pick(n, 22, 10)], skewed(n, 23, 2000000), skewed(n, 24, 9000),
    pick(n, 18, 10) = 0, pick(n, 25, 9) = 0, pick(n, 26, 50) = 0,
    CASE WHEN pick(n, 27, 20) = 0 THEN 'campaign ' || skewed(n, 28, 300) END,
    ['direct', 'search', 'social', 'mail'][1 + skewed(n, 29, 4)], ['en', 'de', 'fr', 'es', 'ja'][1 + skewed(n, 30, 5)],
    16 + pick(n, 31, 60), pick(n, 32, 5), skewed(n, 33, 30), CASE WHEN pick(n, 34, 40) = 0 THEN pick(n, 35, 20) END
FROM range(1, 3000001) rows(n);
