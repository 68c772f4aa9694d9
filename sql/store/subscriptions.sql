
-- Subscriptions. Each table has one kind of writer, so that nobody waits for a client's open transaction;
-- src/subscriptions/mod.rs says which. A topic's key is a hash of its URL.
-- A base_url is the fhir.base_url under which the topic or the Subscription was stored, or empty.
-- So are a rest-hook's claims, from request.jwt.claims. No function returns them.

CREATE TABLE @store@.topic (
    key bigint PRIMARY KEY,
    source text COLLATE "C" NOT NULL UNIQUE,
    definition jsonb NOT NULL,
    base_url text NOT NULL
);
COMMENT ON TABLE @store@.topic IS 'Private. Each topic in R4B''s form, with the resource that defines it.';

CREATE TABLE @store@.subscription (
    number bigint PRIMARY KEY,
    acknowledged bigint NOT NULL,
    id text COLLATE "C" NOT NULL UNIQUE,
    subscriber text NOT NULL,
    -- The rest is a rest-hook's progress; crates/core/src/subscriptions/hook.rs explains it.
    target bigint,
    reached_at timestamptz,
    failing_since timestamptz,
    retry_at timestamptz,
    claimed_until timestamptz,
    claimed_event bigint,
    requested integer,
    failures integer NOT NULL DEFAULT 0,
    is_error boolean NOT NULL DEFAULT false,
    failure text
) WITH (fillfactor = 70);
COMMENT ON TABLE @store@.subscription IS 'Private. Each started Subscription, with its role and its position.';

CREATE SEQUENCE @store@.next_amendment;
CREATE TABLE @store@.amendment (
    serial bigint NOT NULL,
    tx bigint NOT NULL,
    subject bigint NOT NULL,
    instant timestamptz NOT NULL,
    action smallint NOT NULL,
    subscriber text,
    definition jsonb,
    base_url text NOT NULL,
    claims text NOT NULL,
    PRIMARY KEY (tx, serial)
);
CREATE INDEX amendment_subject ON @store@.amendment (subject, serial);
COMMENT ON TABLE @store@.amendment IS 'Private. Changes of topics and subscriptions that the dispatcher has yet to reach.';

CREATE TABLE @store@.dispatch (
    t bigint NOT NULL,
    queue_end bigint NOT NULL,
    stepped_at timestamptz NOT NULL
);
CREATE UNIQUE INDEX dispatch_one_row ON @store@.dispatch ((true));
COMMENT ON TABLE @store@.dispatch IS 'Private. How far the dispatcher has read the log. One row.';

CREATE TABLE @store@.watch (
    key bigint PRIMARY KEY,
    definition jsonb NOT NULL,
    base_url text NOT NULL,
    error text
);
COMMENT ON TABLE @store@.watch IS 'Private. The topics as they were at the dispatcher''s t.';

CREATE TABLE @store@.stream (
    number bigint PRIMARY KEY,
    is_stale boolean NOT NULL,
    has_reached boolean NOT NULL,
    status text NOT NULL,
    subscriber text NOT NULL,
    error text,
    definition jsonb,
    base_url text NOT NULL,
    claims text NOT NULL
);
CREATE INDEX stream_stale ON @store@.stream (number) WHERE is_stale;
COMMENT ON TABLE @store@.stream IS 'Private. The subscriptions as they were at the dispatcher''s t.';

CREATE TABLE @store@.queue (
    topic bigint NOT NULL,
    position bigint NOT NULL,
    t bigint NOT NULL,
    committed_at timestamptz NOT NULL,
    tx bigint NOT NULL,
    key bigint NOT NULL,
    version_id integer NOT NULL,
    type smallint NOT NULL,
    PRIMARY KEY (topic, position)
);
CREATE INDEX queue_key ON @store@.queue (key);
COMMENT ON TABLE @store@.queue IS 'Private. The versions that fired each topic. It holds no content.';

CREATE TABLE @store@.run (
    subscription bigint NOT NULL,
    last_event bigint NOT NULL,
    topic bigint NOT NULL,
    queued_at timestamptz NOT NULL,
    positions bigint[] NOT NULL,
    PRIMARY KEY (subscription, last_event)
);
CREATE INDEX run_start ON @store@.run (topic, (positions[1]));
COMMENT ON TABLE @store@.run IS 'Private. Consecutive events of one subscription, as positions in its topic''s queue.';

CREATE TABLE @store@.trimmed (
    subscription bigint PRIMARY KEY,
    last_event bigint NOT NULL
);
COMMENT ON TABLE @store@.trimmed IS 'Private. The last event that has been removed from each subscription.';
