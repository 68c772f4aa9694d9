CREATE FUNCTION fhir_hooks(subscription text DEFAULT NULL)
    RETURNS TABLE (id text, subscriber text, endpoint text, due_at timestamptz, reached_at timestamptz,
                   failures integer, failing_since timestamptz, failure text)
    AS 'MODULE_PATHNAME' LANGUAGE c ROWS 10;
COMMENT ON FUNCTION fhir_hooks IS 'The rest-hook subscriptions or one of them, with their failures and when each is due.';

CREATE FUNCTION fhir_hook_claim(subscription text)
    RETURNS TABLE (claim bigint, claim_seconds integer, endpoint text, headers text[], timeout_seconds integer, bundle jsonb)
    AS 'MODULE_PATHNAME' LANGUAGE c ROWS 1;
COMMENT ON FUNCTION fhir_hook_claim IS 'The notification that is due for a rest-hook, which nobody else gets for a while.';

CREATE FUNCTION fhir_hook_report(subscription text, claim bigint, failure text DEFAULT NULL,
                                 max_delay integer DEFAULT 300, error_after integer DEFAULT 3600)
    RETURNS boolean AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_hook_report IS 'Ends a claim: acknowledges its events, or after a failure sets the time of the next attempt.';
