CREATE FUNCTION fhir_request(method text, url text, body text DEFAULT NULL, headers jsonb DEFAULT '{}',
                             OUT status integer, OUT headers jsonb, OUT body text)
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_request IS 'Answers one request of the FHIR REST API. An error comes as a status and an OperationOutcome.';
