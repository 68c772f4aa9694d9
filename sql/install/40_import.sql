CREATE FUNCTION fhir_import(data bytea, skip_invalid boolean DEFAULT false) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_import IS 'Loads a resource, an array, a Bundle or NDJSON, gzipped or not, and returns a report.';

CREATE FUNCTION fhir_import_file(path text, skip_invalid boolean DEFAULT false) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_import_file IS 'As fhir_import, from a file or folder of the server. It needs pg_read_server_files.';

CREATE FUNCTION fhir_internal.import_begin() RETURNS text
    AS 'MODULE_PATHNAME', 'fhir_internal_import_begin' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.import_begin IS 'For fhir-ext: checks the right to write, and returns the FHIR version.';

CREATE FUNCTION fhir_internal.import_batch(batch bytea, skip_invalid boolean) RETURNS jsonb
    AS 'MODULE_PATHNAME', 'fhir_internal_import_batch' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.import_batch IS 'For fhir-ext: stores parsed resources as they are.';

CREATE FUNCTION fhir_internal.import_resolve(links text) RETURNS jsonb
    AS 'MODULE_PATHNAME', 'fhir_internal_import_resolve' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.import_resolve IS 'For fhir-ext: what conditional and urn:uuid references match.';

CREATE FUNCTION fhir_internal.import_finish() RETURNS void
    AS 'MODULE_PATHNAME', 'fhir_internal_import_finish' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.import_finish IS 'For fhir-ext: readies the search index after a load.';
