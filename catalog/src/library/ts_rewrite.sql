DECLARE
    target tsquery;
    substitute tsquery;
BEGIN
    FOR target, substitute IN EXECUTE rules LOOP
        query := coalesce(pg_catalog.ts_rewrite(query, target, substitute), query);
    END LOOP;
    RETURN query;
END
