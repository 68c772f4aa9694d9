CREATE FUNCTION fhir_create(resource jsonb, if_none_exist text DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_create IS 'Stores a resource under a new id, unless one matches the query, and returns it.';

CREATE FUNCTION fhir_put(resource jsonb, if_match text DEFAULT NULL, if_none_match text DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_put IS 'Creates or updates a resource under its own id, and returns it as stored.';

CREATE FUNCTION fhir_put_where(resource jsonb, query text, if_match text DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_put_where IS 'Updates the one resource that matches the query, or creates it, and returns it.';

CREATE FUNCTION fhir_read(reference text, as_of bigint DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION fhir_read IS 'A resource or one of its versions; NULL when it is absent or deleted.';

CREATE FUNCTION fhir_delete(reference text, if_match text DEFAULT NULL) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_delete IS 'Deletes a resource and keeps its history. Returns 1, or 0 when there was none.';

CREATE FUNCTION fhir_delete_where(query text, allow_multiple boolean DEFAULT false) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_delete_where IS 'Deletes the match of a query, or all of them if allowed. Returns how many.';

CREATE FUNCTION fhir_transaction(bundle jsonb) RETURNS jsonb AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_transaction IS 'Runs a transaction or batch Bundle by the REST rules, and returns the response.';
