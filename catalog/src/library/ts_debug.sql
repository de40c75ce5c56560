#variable_conflict use_column
DECLARE
    kind integer;
    each regdictionary;
BEGIN
    FOR kind, token IN SELECT tokid, token FROM pg_catalog.ts_parse('default', document) LOOP
        SELECT alias, description INTO alias, description FROM pg_catalog.ts_token_type('default') WHERE tokid = kind;
        dictionaries := ARRAY(
            SELECT mapdict::regdictionary FROM pg_catalog.pg_ts_config_map
            WHERE mapcfg = config AND maptokentype = kind ORDER BY mapseqno
        );
        dictionary := NULL;
        lexemes := NULL;
        FOREACH each IN ARRAY dictionaries LOOP
            lexemes := pg_catalog.ts_lexize(each, token);
            IF lexemes IS NOT NULL THEN
                dictionary := each;
                EXIT;
            END IF;
        END LOOP;
        RETURN NEXT;
    END LOOP;
END
