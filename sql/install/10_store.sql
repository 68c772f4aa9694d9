CREATE FUNCTION fhir_create_store(name text DEFAULT 'fhir', fhir_version text DEFAULT 'R4', time_zone text DEFAULT 'UTC')
    RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_create_store IS 'Creates a store in the schema of that name, closed to all but its owner.';

CREATE FUNCTION fhir_drop_store(name text) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_drop_store IS 'Drops a store with all its resources and their history.';

CREATE FUNCTION fhir_upgrade(name text DEFAULT NULL) RETURNS TABLE (store text, old_format integer, new_format integer)
    AS 'MODULE_PATHNAME' LANGUAGE c ROWS 5;
COMMENT ON FUNCTION fhir_upgrade IS 'Brings every store of the database, or the one named, to the format of this version.';

CREATE FUNCTION fhir_grant(role text, level text) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_grant IS 'Gives a role the right to read, write or admin the store.';

CREATE FUNCTION fhir_revoke(role text) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_revoke IS 'Takes from a role all that fhir_grant gave it.';

CREATE FUNCTION fhir_set_index(kind text, enabled boolean DEFAULT true) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_set_index IS 'Builds or drops an optional index: ''contains'' or ''text''.';

CREATE FUNCTION fhir_set_history_tablespace(name text) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_set_history_tablespace IS 'Keeps the old versions of the store in that tablespace.';
