DECLARE
    documents tsvector[];
BEGIN
    EXECUTE 'SELECT ARRAY(' || pg_catalog.rtrim(query, '; ') || ')' INTO documents;
    RETURN QUERY SELECT * FROM pg_catalog.tsvector_statistics(documents, weights);
END
