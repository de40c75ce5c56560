-- Its template is built in.

CREATE TEXT SEARCH DICTIONARY unaccent (TEMPLATE = unaccent, RULES = 'unaccent');

CREATE FUNCTION unaccent(text) RETURNS text LANGUAGE internal STABLE STRICT AS 'unaccent_text';
CREATE FUNCTION unaccent(regdictionary, text) RETURNS text LANGUAGE internal STABLE STRICT AS 'unaccent_with';
