CREATE FUNCTION fhir_parameters(of_type text DEFAULT NULL)
    RETURNS TABLE (resource_type text, code text, type text, url text, status text, uses bigint, expression text, source text)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 2500;
COMMENT ON FUNCTION fhir_parameters IS 'The search parameters of every type or of one, with their status and uses.';

CREATE FUNCTION fhir_set_parameter(resource_type text, code text, enabled boolean) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_set_parameter IS 'Turns a built-in search parameter off in this store, or on again.';

CREATE FUNCTION fhir_registry_generation() RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION fhir_registry_generation IS 'A number that changes whenever the search parameters do.';

CREATE FUNCTION fhir_reindex(scope text DEFAULT NULL, concurrency int DEFAULT NULL, batch_size int DEFAULT NULL, delay_ms int DEFAULT NULL)
    RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_reindex IS 'Queues a job that indexes the versions which lack a parameter, and returns its id.';

CREATE FUNCTION fhir_reindex_jobs()
    RETURNS TABLE (id bigint, status text, total bigint, completed bigint, scope text, concurrency int, batch_size int,
                   delay_ms int, queued_at timestamptz, started_at timestamptz, ended_at timestamptz, errors text[])
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION fhir_reindex_jobs IS 'The reindex jobs, oldest first, with their progress.';

CREATE FUNCTION fhir_reindex_pause(id bigint) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_reindex_pause IS 'Holds a job after the batches that are under way.';

CREATE FUNCTION fhir_reindex_resume(id bigint) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_reindex_resume IS 'Lets a paused or failed job go on.';

CREATE FUNCTION fhir_reindex_cancel(id bigint) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_reindex_cancel IS 'Ends a job, and keeps what it has done.';

CREATE FUNCTION fhir_reindex_set(id bigint, concurrency int DEFAULT NULL, batch_size int DEFAULT NULL, delay_ms int DEFAULT NULL)
    RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_reindex_set IS 'Changes the pace of a job, from its next batch on.';

CREATE FUNCTION fhir_reindex_resource(reference text) RETURNS TABLE (code text, type text, value jsonb)
    AS 'MODULE_PATHNAME' LANGUAGE c ROWS 20;
COMMENT ON FUNCTION fhir_reindex_resource IS 'Indexes every version of one resource now, and returns the values of the current one.';

CREATE FUNCTION fhir_reindex_audit()
    RETURNS TABLE (done_at timestamptz, done_by text, session_role text, job bigint, action text, detail text)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION fhir_reindex_audit IS 'Who started or steered which reindex job, oldest first.';

CREATE FUNCTION fhir_stats() RETURNS TABLE (name text, label text, value double precision)
    AS 'MODULE_PATHNAME' LANGUAGE c ROWS 30;
COMMENT ON FUNCTION fhir_stats IS 'The store''s counters and gauges.';

CREATE FUNCTION fhir_metrics() RETURNS text AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_metrics IS 'The rows of fhir_stats in the text format of Prometheus.';

CREATE FUNCTION fhir_check() RETURNS TABLE (resource_type text, id text, version_id integer, problem text)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 1;
COMMENT ON FUNCTION fhir_check IS 'Compares the search index with a fresh extraction: one row for each inconsistency.';
