i + b
i * i::bigint
b / i
b % i
i & 255
abs(i - 500)
-f
f * f + f
f / i
r * r
sqrt(f)
ln(f)
exp(f / 100000)
power(f, 2)
sin(f)
floor(f)
ceil(n)
round(n)
round(n * 1.075, 2)
trunc(n)
abs(n - 500)
n / 3
n * n
n % 7
sign(f - 5000)
gcd(i, 360)
greatest(i, b)
least(f, 100)
nullif(i, 5)
coalesce(nullif(w, 'word1'), s)
CASE WHEN i < 100 THEN 'a' WHEN i < 50000 THEN 'b' ELSE w END
i::text
i::float8
i::numeric
n::float8
n::bigint
n::text
f::bigint
f::numeric(12, 6)
digits::int
digits::numeric(12, 2)
digits::float8
d::text
ts::text
ts::date
tz::date
d::timestamp
u::text
length(s)
lower(s)
upper(s)
trim(s)
ltrim(s)
substr(s, 3, 8)
left(s, 8)
right(s, 5)
s || w
concat(s, '-', i)
concat_ws(',', w, digits)
replace(s, 'Lot', 'Batch')
translate(s, 'abc', 'xyz')
strpos(s, 'of')
split_part(s, ' ', 2)
lpad(digits, 10, '0')
repeat(w, 3)
reverse(s)
starts_with(s, ' Item-a')
ascii(digits)
md5(s)
s LIKE '%a_c%'
s ILIKE '%LOT 1%'
s ~ '.*[a-c]{3}.*'
regexp_replace(s, '[0-9]+', '#')
regexp_replace(w, '[0-9]', '#', 'g')
w IN ('word1', 'word5', 'word9')
extract(year FROM d)
extract(month FROM ts)
extract(dow FROM ts)
extract(week FROM ts)
extract(hour FROM tz)
extract(epoch FROM ts)
extract(epoch FROM span)
date_part('day', ts)
date_trunc('month', ts)
date_trunc('week', ts)
date_trunc('hour', tz)
d + i % 30
d - DATE '2015-01-01'
ts + interval '1 month'
ts + span
tz - interval '36 hours'
ts - TIMESTAMP '2015-01-01'
tz AT TIME ZONE 'Europe/Paris'
make_date(2000 + i % 20, 1 + i % 12, 1 + i % 28)
to_timestamp(f)
j ->> 'a'
j -> 'b' ->> 'c'
