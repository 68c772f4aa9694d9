CREATE FUNCTION fhir_create(resource jsonb, if_none_exist text DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_create IS 'Stores a resource under a new id, unless one matches the query, and returns it.';

CREATE FUNCTION fhir_put(resource jsonb, if_match text DEFAULT NULL, if_none_match text DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_put IS 'Creates or updates a resource under its own id, and returns it as stored.';

CREATE FUNCTION fhir_read(reference text, as_of bigint DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE;
COMMENT ON FUNCTION fhir_read IS 'A resource or one of its versions; NULL when it is absent or deleted.';

CREATE FUNCTION fhir_delete(reference text) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_delete IS 'Deletes a resource and keeps its history. Returns 1, or 0 when there was none.';
