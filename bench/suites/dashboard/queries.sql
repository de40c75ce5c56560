-- daily totals
SELECT date_trunc('day', moment) d, count(*), sum(amount), count(*) FILTER (WHERE kind = 'purchase') FROM events GROUP BY 1 ORDER BY 1;
-- active accounts
SELECT moment::date d, count(DISTINCT account) FROM events GROUP BY 1 ORDER BY 1;
-- hour and weekday
SELECT extract(dow FROM moment) d, extract(hour FROM moment) h, avg(seconds) FROM events GROUP BY 1, 2 ORDER BY 1, 2;
-- percentiles
SELECT kind, percentile_cont(0.5) WITHIN GROUP (ORDER BY seconds), percentile_disc(0.99) WITHIN GROUP (ORDER BY seconds)
FROM events GROUP BY 1 ORDER BY 1;
-- statistics
SELECT kind, stddev(seconds), var_pop(amount), corr(seconds, score) FROM events GROUP BY 1 ORDER BY 1;
-- latest for each account
SELECT kind, count(*) FROM (SELECT kind, row_number() OVER (PARTITION BY account ORDER BY moment DESC) n FROM events) e
WHERE n = 1 GROUP BY 1 ORDER BY 1;
-- DISTINCT ON
SELECT count(*), sum(amount) FROM (SELECT DISTINCT ON (account) amount FROM events ORDER BY account, moment DESC) e;
-- moving sum
SELECT max(s), avg(s) FROM (SELECT sum(amount) OVER (PARTITION BY account ORDER BY moment ROWS 9 PRECEDING) s FROM events) e;
-- running total
SELECT max(s) FROM (SELECT sum(amount) OVER (ORDER BY moment, id) s FROM events) e;
-- sessions
SELECT count(*) FROM (SELECT moment - lag(moment) OVER (PARTITION BY account ORDER BY moment) gap FROM events) e
WHERE gap IS NULL OR gap > interval '30 minutes';
-- share and rank
SELECT page, count(*), rank() OVER (ORDER BY count(*) DESC), count(*) * 1.0 / sum(count(*)) OVER () FROM events
GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 20;
-- JSON fields
SELECT properties ->> 'os', sum((properties ->> 'items')::int) FROM events GROUP BY 1 ORDER BY 1;
-- nested JSON
SELECT properties -> 'campaign' ->> 'id' c, count(*) n FROM events WHERE (properties -> 'campaign' ->> 'paid')::boolean
GROUP BY 1 ORDER BY n DESC, 1 LIMIT 10;
-- ILIKE
SELECT count(*) FROM events WHERE page ILIKE '%docs/page-1%';
-- sections
SELECT lower(split_part(page, '/', 2)), count(*) FROM events GROUP BY 1 ORDER BY 1;
-- string_agg
SELECT count(DISTINCT path) FROM (SELECT string_agg(kind, '>' ORDER BY moment) path FROM events GROUP BY account) e;
-- rollup
SELECT plan, country, kind, sum(amount), count(*) FROM events JOIN accounts a ON a.id = account
GROUP BY ROLLUP (plan, country, kind) ORDER BY 1, 2, 3;
-- cohorts
SELECT date_trunc('month', created)::date, date_trunc('month', moment)::date, count(DISTINCT account)
FROM events JOIN accounts a ON a.id = account GROUP BY 1, 2 ORDER BY 1, 2;
-- funnel
WITH steps AS (
    SELECT account, min(moment) FILTER (WHERE kind = 'cart') cart, min(moment) FILTER (WHERE kind = 'purchase') purchase
    FROM events GROUP BY 1
)
SELECT (SELECT count(cart) FROM steps), (SELECT count(*) FROM steps WHERE purchase > cart);
-- EXISTS under OR
SELECT plan, count(*) FROM accounts a
WHERE country = 'C1' OR EXISTS (SELECT 1 FROM events WHERE account = a.id AND kind = 'refund') GROUP BY 1 ORDER BY 1;
-- calendar
SELECT day, count(id) FROM (
    SELECT day, day + interval '1 day' AS next
    FROM generate_series(timestamptz '2026-01-01', timestamptz '2026-12-31', interval '1 day') series(day)
) days LEFT JOIN events ON moment >= day AND moment < next GROUP BY 1 ORDER BY 1;
-- numerics, reals and uuids
SELECT kind, sum(price), avg(price * amount), max(score), avg(score), count(DISTINCT device) FROM events GROUP BY 1 ORDER BY 1;
-- histogram
SELECT floor(seconds / 500) b, round(avg(amount), 2), count(*) FROM events GROUP BY 1 ORDER BY 1;
-- months as text
SELECT substr(moment::date::text, 1, 7), sum(round(amount * 1.19, 2)) FROM events GROUP BY 1 ORDER BY 1;
