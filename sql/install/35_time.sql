CREATE FUNCTION fhir_t(at timestamptz DEFAULT NULL) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION fhir_t IS 'The newest t at which the store can no longer change, or the newest of those drawn by an instant.';

CREATE FUNCTION fhir_committed_at(t bigint) RETURNS timestamptz AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION fhir_committed_at IS 'The instant at which the store reached a t.';

CREATE FUNCTION fhir_history(scope text DEFAULT '', since timestamptz DEFAULT NULL)
    RETURNS TABLE (t bigint, resource_type text, id text, version_id integer, operation text, resource jsonb,
                   last_updated timestamptz, committed_at timestamptz)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 100;
COMMENT ON FUNCTION fhir_history IS 'Every version of the store, a type or a resource, newest first.';

CREATE FUNCTION fhir_history_bundle(query text DEFAULT '_history', as_of bigint DEFAULT NULL) RETURNS json
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION fhir_history_bundle IS 'One page of a history as a Bundle, whose next link is a query.';

CREATE FUNCTION fhir_changes(after bigint, max_rows integer DEFAULT 1000)
    RETURNS TABLE (t bigint, resource_type text, id text, version_id integer, operation text, resource jsonb,
                   last_updated timestamptz, committed_at timestamptz)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 100;
COMMENT ON FUNCTION fhir_changes IS 'The committed changes after a t, oldest first, in whole transactions.';

CREATE FUNCTION fhir_totals(as_of bigint DEFAULT NULL)
    RETURNS TABLE (resource_type text, resources bigint, changes bigint)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 20;
COMMENT ON FUNCTION fhir_totals IS 'The resources and the changes of each type, now or at a t.';

CREATE FUNCTION fhir_last_change(patient text) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION fhir_last_change IS 'The last t that changed a patient''s compartment.';

CREATE FUNCTION fhir_delete_history(reference text) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_delete_history IS 'Removes the old versions of a resource for good. Returns how many.';

CREATE FUNCTION fhir_erase(reference text) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_erase IS 'Removes a resource with its history, or one old version, for good. Returns how many versions.';

CREATE FUNCTION fhir_purge_patient(reference text) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_purge_patient IS 'Removes every version that was ever in a patient''s compartment. Returns how many.';

CREATE FUNCTION fhir_erasures()
    RETURNS TABLE (erased_at timestamptz, erased_by text, session_role text, action text, resource_type text, id text,
                   versions integer)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION fhir_erasures IS 'Who removed what for good, and when.';
