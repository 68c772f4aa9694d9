CREATE FUNCTION fhir_internal.policy_support(request internal) RETURNS internal
    AS 'MODULE_PATHNAME', 'fhir_internal_policy_support' LANGUAGE c STRICT;
COMMENT ON FUNCTION fhir_internal.policy_support IS 'Keeps a statement from running in parallel if it will run policies.';

-- These can run the policies of "resource", and the planner cannot see whether those are parallel unsafe.
ALTER FUNCTION fhir_read SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_search_bundle SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_count SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_everything SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_matches SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_history SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_history_bundle SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_changes SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_totals SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_last_change SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_subscriptions SUPPORT fhir_internal.policy_support;
ALTER FUNCTION fhir_topics SUPPORT fhir_internal.policy_support;
