CREATE FUNCTION fhir_internal.search_support(request internal) RETURNS internal
    AS 'MODULE_PATHNAME', 'fhir_internal_search_support' LANGUAGE c STRICT;
COMMENT ON FUNCTION fhir_internal.search_support IS 'Tells the planner how many rows a search will return.';

CREATE FUNCTION fhir_search(query text, as_of bigint DEFAULT NULL)
    RETURNS TABLE (resource_type text, id text, version_id integer, last_updated timestamptz, mode text, resource jsonb)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 100 COST 100 SUPPORT fhir_internal.search_support;
COMMENT ON FUNCTION fhir_search IS 'Every match of a FHIR search in order, then the resources that it includes.';

CREATE FUNCTION fhir_search_bundle(query text, as_of bigint DEFAULT NULL) RETURNS json
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED COST 1000;
COMMENT ON FUNCTION fhir_search_bundle IS 'One page of a search as a searchset Bundle, whose next link is a query.';

CREATE FUNCTION fhir_count(query text, as_of bigint DEFAULT NULL) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED COST 1000;
COMMENT ON FUNCTION fhir_count IS 'The exact number of matches.';

CREATE FUNCTION fhir_everything(patient text, options text DEFAULT '')
    RETURNS TABLE (resource_type text, id text, version_id integer, last_updated timestamptz, mode text, resource jsonb)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 300 COST 100;
COMMENT ON FUNCTION fhir_everything IS 'A patient''s compartment, and the resources that it refers to.';

CREATE FUNCTION fhir_explain(query text, run boolean DEFAULT false) RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_explain IS 'The clauses of a search, the index that drives each step, the SQL and its plan.';

CREATE FUNCTION fhir_matches(resource jsonb, query text) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 200;
COMMENT ON FUNCTION fhir_matches IS 'Whether any jsonb is a resource that a search would match.';
