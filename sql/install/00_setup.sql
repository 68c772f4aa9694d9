\echo Use "CREATE EXTENSION fhir_ext" to load this file. \quit

DO $$
BEGIN
    IF pg_catalog.getdatabaseencoding() OPERATOR(pg_catalog.<>) 'UTF8' THEN
        RAISE 'fhir_ext needs a database whose encoding is UTF8'
            USING ERRCODE = 'feature_not_supported',
                  HINT = 'Create one with CREATE DATABASE name ENCODING ''UTF8'' TEMPLATE template0.';
    END IF;
END
$$;

CREATE SCHEMA fhir_internal;
GRANT USAGE ON SCHEMA fhir_internal TO PUBLIC;
COMMENT ON SCHEMA fhir_internal IS 'The functions behind the triggers and indexes of every FHIR store.';

CREATE FUNCTION fhir_internal.stamp() RETURNS trigger
    AS 'MODULE_PATHNAME', 'fhir_internal_stamp' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.stamp IS 'Checks a resource, and gives it its version and its other columns.';

CREATE FUNCTION fhir_internal.record() RETURNS trigger
    AS 'MODULE_PATHNAME', 'fhir_internal_record' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.record IS 'Brings the search index and the history in step with a statement.';

CREATE FUNCTION fhir_internal.refuse_truncate() RETURNS trigger
    AS 'MODULE_PATHNAME', 'fhir_internal_refuse_truncate' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.refuse_truncate IS 'Refuses TRUNCATE, which would leave no history.';

CREATE FUNCTION fhir_internal.same_content(a jsonb, b jsonb) RETURNS boolean
    AS 'MODULE_PATHNAME', 'fhir_internal_same_content' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION fhir_internal.same_content IS 'Whether two resources differ in nothing but version and instant.';

CREATE FUNCTION fhir_internal.terms(packed bytea) RETURNS bigint[]
    AS 'MODULE_PATHNAME', 'fhir_internal_terms' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION fhir_internal.terms IS 'The entries of a resource in the index for equality searches.';

CREATE FUNCTION fhir_internal.outline(packed bytea) RETURNS bytea
    AS 'MODULE_PATHNAME', 'fhir_internal_outline' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION fhir_internal.outline IS 'The entry of a resource in the index for :missing.';

CREATE FUNCTION fhir_internal.trigrams(packed bytea) RETURNS bigint[]
    AS 'MODULE_PATHNAME', 'fhir_internal_trigrams' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION fhir_internal.trigrams IS 'The entries of a resource in the optional index for :contains.';

CREATE FUNCTION fhir_internal.words(resource jsonb) RETURNS text[]
    AS 'MODULE_PATHNAME', 'fhir_internal_words' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION fhir_internal.words IS 'The entries of a resource in the optional index for _text and _content.';
