-- A store's search parameters and reindex jobs. @store@ is the quoted schema.

CREATE TABLE @store@.registry (
    generation bigint NOT NULL,
    changes bigint NOT NULL,
    extractor_version integer NOT NULL,
    needs_repair boolean NOT NULL DEFAULT false,
    rows_checksum numeric
) USING heap;
CREATE UNIQUE INDEX registry_one_row ON @store@.registry ((true));
COMMENT ON TABLE @store@.registry IS 'Private. One row, which names the contents of "parameter". Every change locks it.';
COMMENT ON COLUMN @store@.registry.extractor_version IS 'The rules of extraction that the ready parameters were indexed by.';
COMMENT ON COLUMN @store@.registry.needs_repair IS 'Whether "resource" may have been written past its triggers.';
COMMENT ON COLUMN @store@.registry.rows_checksum IS 'While triggers are off, a checksum of where the rows of "resource" lay before.';

CREATE TABLE @store@.parameter (
    id bigint PRIMARY KEY,
    entry jsonb NOT NULL
);
COMMENT ON TABLE @store@.parameter IS 'Private. How the search parameters differ from the built-in ones, type by type.';

CREATE TABLE @store@.job (
    id bigint PRIMARY KEY,
    status text NOT NULL DEFAULT 'queued',
    scope text,
    concurrency integer NOT NULL,
    batch_size integer NOT NULL,
    delay_ms integer NOT NULL,
    total bigint NOT NULL DEFAULT 0,
    completed bigint NOT NULL DEFAULT 0,
    round integer NOT NULL DEFAULT 0,
    failures integer NOT NULL DEFAULT 0,
    errors text[] NOT NULL DEFAULT '{}',
    has_follower boolean NOT NULL DEFAULT false,
    queued_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    started_at timestamptz,
    ended_at timestamptz
);
CREATE UNIQUE INDEX job_open ON @store@.job ((true)) WHERE ended_at IS NULL;
COMMENT ON TABLE @store@.job IS 'Private. The reindex jobs. "completed" counts the rounds before the present one.';

CREATE TABLE @store@.job_task (
    job bigint NOT NULL,
    number integer NOT NULL,
    type smallint NOT NULL,
    is_past boolean NOT NULL,
    first_key bigint NOT NULL,
    last_key bigint NOT NULL,
    next_key bigint,
    completed bigint NOT NULL DEFAULT 0,
    keys bytea,
    PRIMARY KEY (job, number)
);
COMMENT ON TABLE @store@.job_task IS 'Private. The ranges of keys in a job''s present round, and how far each has come.';
