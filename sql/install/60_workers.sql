CREATE PROCEDURE fhir_run_jobs() AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON PROCEDURE fhir_run_jobs IS 'Does the store''s background work in this session, until none is left.';
