CREATE FUNCTION fhir_subscribe(criteria text, channel text, payload text DEFAULT 'full-resource', filter text DEFAULT NULL)
    RETURNS text AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_subscribe IS 'Subscribes a NOTIFY channel to a search or to a topic''s URL, and returns the Subscription''s id.';

CREATE FUNCTION fhir_unsubscribe(subscription text) RETURNS boolean AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_unsubscribe IS 'Deletes a Subscription and its events. False when there was none.';

CREATE FUNCTION fhir_start_subscription(subscription text) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_start_subscription IS 'Starts a stored Subscription that was imported, is off, or is in error.';

CREATE FUNCTION fhir_migrate_subscriptions() RETURNS TABLE (id text, topic text, error text)
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_migrate_subscriptions IS 'Rewrites each classic Subscription to name a topic, which starts it unless it is off.';

CREATE FUNCTION fhir_events(subscription text, after bigint DEFAULT NULL, max_rows integer DEFAULT 100)
    RETURNS TABLE (event_number bigint, resource_type text, id text, version_id integer, resource jsonb,
                   operation text, t bigint, committed_at timestamptz)
    AS 'MODULE_PATHNAME' LANGUAGE c ROWS 100;
COMMENT ON FUNCTION fhir_events IS 'The events after a number, or after the acknowledged position, which it then locks.';

CREATE FUNCTION fhir_ack(subscription text, event_number bigint) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_ack IS 'Moves a subscription''s acknowledged position forward.';

CREATE FUNCTION fhir_notification(subscription text, type text DEFAULT 'event-notification',
                                  first_event bigint DEFAULT NULL, last_event bigint DEFAULT NULL)
    RETURNS jsonb AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_notification IS 'A notification Bundle: the next events, a handshake, a heartbeat, the status or a replay.';

CREATE FUNCTION fhir_subscriptions()
    RETURNS TABLE (id text, subscriber text, topic text, status text, channel_type text, channel text,
                   last_event bigint, acknowledged bigint, error text)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 100;
COMMENT ON FUNCTION fhir_subscriptions IS 'The started subscriptions whose events the caller may read.';

CREATE FUNCTION fhir_topics() RETURNS TABLE (url text, source text, error text)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION fhir_topics IS 'The topics of the store, each with the reason if it cannot be served or has failed.';
