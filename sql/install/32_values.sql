CREATE FUNCTION fhir_path(resource jsonb, expression text) RETURNS SETOF jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL SAFE ROWS 2 COST 20;
COMMENT ON FUNCTION fhir_path(jsonb, text) IS 'The values that a FHIRPath expression selects.';

-- Its third argument has no default, so that a call with two stays the other function's.
CREATE FUNCTION fhir_path(resource jsonb, expression text, strict boolean) RETURNS SETOF jsonb
    AS 'MODULE_PATHNAME', 'fhir_path_with_mode' LANGUAGE c STABLE STRICT PARALLEL SAFE ROWS 2 COST 20;
COMMENT ON FUNCTION fhir_path(jsonb, text, boolean) IS 'The values that a FHIRPath expression selects, in strict mode if asked.';

CREATE FUNCTION fhir_text(resource jsonb, expression text, fhir_version text DEFAULT 'R4') RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_text IS 'The one value of a FHIRPath expression, as text.';

CREATE FUNCTION fhir_texts(resource jsonb, expression text, fhir_version text DEFAULT 'R4') RETURNS text[]
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_texts IS 'All values of a FHIRPath expression, as text.';

CREATE FUNCTION fhir_boolean(resource jsonb, expression text, fhir_version text DEFAULT 'R4') RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_boolean IS 'The one value of a FHIRPath expression, if it is true or false.';

CREATE FUNCTION fhir_numeric(resource jsonb, expression text, unit text DEFAULT NULL, fhir_version text DEFAULT 'R4')
    RETURNS numeric AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_numeric IS 'A number or the value of a Quantity, converted to the unit if one is given.';

CREATE FUNCTION fhir_period(resource jsonb, expression text, time_zone text DEFAULT 'UTC', fhir_version text DEFAULT 'R4')
    RETURNS tstzrange AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_period IS 'The interval that search gives a date, a Period or a Timing.';

CREATE FUNCTION fhir_timestamp(resource jsonb, expression text, time_zone text DEFAULT 'UTC', fhir_version text DEFAULT 'R4')
    RETURNS timestamptz AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_timestamp IS 'The start of a date, a Period or a Timing.';

CREATE FUNCTION fhir_date(resource jsonb, expression text, fhir_version text DEFAULT 'R4') RETURNS date
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_date IS 'The first day of a date, a Period or a Timing, as it is written.';

CREATE FUNCTION fhir_reference_id(resource jsonb, expression text, type text DEFAULT NULL, base_url text DEFAULT NULL,
                                  fhir_version text DEFAULT 'R4')
    RETURNS text AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 10;
COMMENT ON FUNCTION fhir_reference_id IS 'The id in a reference to a resource of this server.';
