BEGIN
    IF (TG_OP, TG_WHEN, TG_LEVEL) <> ('UPDATE', 'BEFORE', 'ROW') THEN
        RAISE trigger_protocol_violated
            USING MESSAGE = 'suppress_redundant_updates_trigger: must be called before update, for each row';
    END IF;
    -- As text, since values that are equal may still be written differently.
    IF NEW::text = OLD::text THEN
        RETURN NULL;
    END IF;
    RETURN NEW;
END
