CREATE TABLE visits (
    id bigint PRIMARY KEY, moment timestamp, day date, site int, visitor bigint, session bigint, region int, country text,
    ip bigint, url text, referrer text, title text, phrase text, agent text, device text, os smallint, browser smallint,
    width smallint, height smallint, status smallint, bytes int, millis int, is_mobile boolean, is_refresh boolean,
    is_bot boolean, campaign text, medium text, language text, age smallint, income smallint, depth smallint, goal int
);
