CREATE FUNCTION fhir_internal.note_bypass() RETURNS trigger
    AS 'MODULE_PATHNAME', 'fhir_internal_note_bypass' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.note_bypass IS 'Makes a store refuse to answer after a write that its triggers have missed.';

CREATE FUNCTION fhir_internal.follow_triggers(resource oid, command text) RETURNS void
    AS 'MODULE_PATHNAME', 'fhir_internal_follow_triggers' LANGUAGE c STRICT;
COMMENT ON FUNCTION fhir_internal.follow_triggers IS 'Finds out whether a store is written while its triggers are off.';
-- Whoever may alter a store's table calls it, also where default privileges keep functions from PUBLIC.
GRANT EXECUTE ON FUNCTION fhir_internal.follow_triggers TO PUBLIC;

-- In PL/pgSQL and by a loop, so that DDL on other tables needs neither the library nor any right of ours.
CREATE FUNCTION fhir_internal.after_ddl() RETURNS event_trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    resource oid;
BEGIN
    IF tg_event = 'sql_drop' THEN
        FOR resource IN
            SELECT DISTINCT c.oid FROM pg_event_trigger_dropped_objects() dropped
            JOIN pg_namespace n ON n.nspname = dropped.address_names[1]
            JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = dropped.address_names[2]
            WHERE dropped.object_type = 'trigger' AND c.relname = 'resource'
              AND EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = 'head')
        LOOP
            PERFORM fhir_internal.follow_triggers(resource, 'DROP TRIGGER');
        END LOOP;
    ELSE
        FOR resource IN
            SELECT DISTINCT c.oid FROM pg_event_trigger_ddl_commands() command
            JOIN pg_class c ON c.oid = CASE command.classid
                WHEN 'pg_class'::regclass THEN command.objid
                WHEN 'pg_trigger'::regclass THEN (SELECT tgrelid FROM pg_trigger WHERE oid = command.objid) END
            WHERE EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname IN ('zz_fhir_stamp', 'fhir_bypassed'))
        LOOP
            PERFORM fhir_internal.follow_triggers(resource, tg_tag);
        END LOOP;
    END IF;
END
$$;
COMMENT ON FUNCTION fhir_internal.after_ddl IS 'Passes on the DDL that may have changed the triggers of a store.';

CREATE EVENT TRIGGER fhir_ext_altered ON ddl_command_end WHEN tag IN ('ALTER TABLE', 'CREATE TRIGGER', 'ALTER TRIGGER')
    EXECUTE FUNCTION fhir_internal.after_ddl();
CREATE EVENT TRIGGER fhir_ext_dropped ON sql_drop WHEN tag IN ('ALTER TABLE', 'DROP TRIGGER')
    EXECUTE FUNCTION fhir_internal.after_ddl();
ALTER EVENT TRIGGER fhir_ext_altered ENABLE ALWAYS;
ALTER EVENT TRIGGER fhir_ext_dropped ENABLE ALWAYS;

CREATE FUNCTION fhir_repair() RETURNS TABLE (resource_type text, id text, version_id integer, repair text)
    AS 'MODULE_PATHNAME' LANGUAGE c ROWS 10;
COMMENT ON FUNCTION fhir_repair IS 'Takes the rows of "resource" as the truth and mends the rest: one row for each thing mended.';

ALTER FUNCTION fhir_read(text, bigint) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_search(text, bigint) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_search_bundle(text, bigint) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_count(text, bigint) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_everything(text, text) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_matches(jsonb, text) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_t(timestamptz) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_committed_at(bigint) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_history(text, timestamptz) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_history_bundle(text, bigint) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_changes(bigint, integer) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_totals(bigint) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_last_change(text) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_erasures() PARALLEL RESTRICTED;
ALTER FUNCTION fhir_parameters(text) PARALLEL RESTRICTED;
ALTER FUNCTION fhir_registry_generation() PARALLEL RESTRICTED;
ALTER FUNCTION fhir_reindex_jobs() PARALLEL RESTRICTED;
ALTER FUNCTION fhir_reindex_audit() PARALLEL RESTRICTED;
ALTER FUNCTION fhir_check() PARALLEL RESTRICTED;
ALTER FUNCTION fhir_subscriptions() PARALLEL RESTRICTED;
ALTER FUNCTION fhir_topics() PARALLEL RESTRICTED;
ALTER FUNCTION fhir_path(jsonb, text) PARALLEL SAFE COST 20;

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
