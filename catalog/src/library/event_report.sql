DECLARE
    report jsonb := nullif(pg_catalog.current_setting('@setting@', true), '');
BEGIN
    IF report IS NULL THEN
        RAISE event_trigger_protocol_violated USING MESSAGE = '@function@() cannot be called here';
    END IF;
    RETURN QUERY SELECT * FROM pg_catalog.jsonb_to_recordset(report) AS objects (@columns@);
END
