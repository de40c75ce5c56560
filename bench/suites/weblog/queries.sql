-- count
SELECT count(*) FROM visits WHERE status <> 200;
-- sums
SELECT sum(bytes), avg(width), min(day), max(day) FROM visits;
-- distinct visitors
SELECT count(DISTINCT visitor) FROM visits;
-- distinct phrases
SELECT count(DISTINCT phrase) FROM visits;
-- visitors by region
SELECT region, count(DISTINCT visitor) u, count(*), avg(millis) FROM visits GROUP BY 1 ORDER BY u DESC, 1 LIMIT 10;
-- visitors by device
SELECT device, count(DISTINCT visitor) u FROM visits WHERE device <> '' GROUP BY 1 ORDER BY u DESC, 1 LIMIT 10;
-- top phrases
SELECT phrase, count(*) c FROM visits WHERE phrase <> '' GROUP BY 1 ORDER BY c DESC, 1 LIMIT 10;
-- top visitors
SELECT visitor, count(*) c FROM visits GROUP BY 1 ORDER BY c DESC, 1 LIMIT 10;
-- by minute and phrase
SELECT visitor, extract(minute FROM moment) m, phrase, count(*) c FROM visits GROUP BY 1, 2, 3 ORDER BY c DESC, 1, 2, 3 LIMIT 10;
-- LIKE
SELECT count(*) FROM visits WHERE url LIKE '%forum/a%';
-- LIKE and extremes
SELECT phrase, min(url), min(title), count(*) c FROM visits WHERE title LIKE '%Shop%' AND url NOT LIKE '%video%' AND phrase <> ''
GROUP BY 1 ORDER BY c DESC, 1 LIMIT 10;
-- whole rows, filtered and ranked
SELECT * FROM visits WHERE url LIKE '%forum/a%' ORDER BY moment, id LIMIT 10;
-- whole rows, ranked
SELECT * FROM visits ORDER BY millis DESC, id LIMIT 20;
-- first phrases
SELECT phrase FROM visits WHERE phrase <> '' ORDER BY phrase LIMIT 10;
-- length
SELECT site, avg(length(url)) l, count(*) FROM visits GROUP BY 1 HAVING count(*) > 10000 ORDER BY l DESC, 1 LIMIT 25;
-- referring hosts
SELECT regexp_replace(referrer, '^https?://(?:www\.)?([^/]+)/.*$', '\1') k, avg(length(referrer)), count(*) c FROM visits
WHERE referrer <> '' GROUP BY 1 ORDER BY c DESC, 1 LIMIT 25;
-- many sums
SELECT sum(width), sum(width + 1), sum(width + 2), sum(width + 3), sum(width * 2), sum(height - 1), sum(height + age) FROM visits;
-- nearly unique groups
SELECT session, ip, count(*) c, sum(depth), avg(width) FROM visits GROUP BY 1, 2 ORDER BY c DESC, 1, 2 LIMIT 10;
-- top pages
SELECT url, count(*) c FROM visits GROUP BY 1 ORDER BY c DESC, 1 LIMIT 10;
-- one site's titles
SELECT title, count(*) c FROM visits WHERE site = 3 AND day BETWEEN '2026-07-05' AND '2026-07-20' AND NOT is_refresh
GROUP BY 1 ORDER BY c DESC, 1 LIMIT 10 OFFSET 100;
-- sources
SELECT medium, CASE WHEN campaign IS NULL THEN referrer ELSE '' END src, url, count(*) c FROM visits WHERE site < 3
GROUP BY 1, 2, 3 ORDER BY c DESC, 1, 2, 3 LIMIT 10;
-- by minute
SELECT date_trunc('minute', moment) m, count(*) FROM visits WHERE day BETWEEN '2026-07-14' AND '2026-07-15' AND NOT is_bot
GROUP BY 1 ORDER BY 1 LIMIT 10 OFFSET 1000;
