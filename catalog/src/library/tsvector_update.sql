DECLARE
    fields jsonb := pg_catalog.to_jsonb(NEW);
    document text := '';
    name text;
BEGIN
    IF TG_NARGS < 3 OR TG_OP NOT IN ('INSERT', 'UPDATE') OR (TG_WHEN, TG_LEVEL) <> ('BEFORE', 'ROW') THEN
        RAISE trigger_protocol_violated USING MESSAGE =
            'tsvector_update_trigger: must be fired before a row is written, with a column, a configuration and columns';
    END IF;
    FOR place IN 0 .. TG_NARGS - 1 LOOP
        name := TG_ARGV[place];
        IF place <> 1 AND NOT fields ? name THEN
            RAISE undefined_column USING MESSAGE = pg_catalog.format('column "%s" does not exist', name);
        ELSIF place > 1 THEN
            document := pg_catalog.concat(document, ' ', fields ->> name);
        END IF;
    END LOOP;
    IF @configuration@ IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the configuration must not be null';
    END IF;
    document := pg_catalog.to_tsvector(@configuration@::regconfig, document);
    RETURN pg_catalog.jsonb_populate_record(NEW, pg_catalog.jsonb_build_object(TG_ARGV[0], document));
END
