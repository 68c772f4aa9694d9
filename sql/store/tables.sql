-- One store. These are ordinary objects and not members of the extension, so that pg_dump takes them whole.
-- docs/architecture.md explains each table. @store@ is the quoted schema.
-- Every table needs an index, by which the workers know that pg_restore has filled it.

CREATE TABLE @store@.store (
    -- The default tells the format of tables that were restored without their rows.
    format_version integer NOT NULL DEFAULT 2,
    fhir_version text NOT NULL,
    time_zone text NOT NULL,
    owns_schema boolean NOT NULL
);
CREATE UNIQUE INDEX store_one_row ON @store@.store ((true));
COMMENT ON TABLE @store@.store IS 'What fhir_create_store was given, and the storage format. One row.';

CREATE TABLE @store@.resource (
    resource_type text COLLATE "C" NOT NULL,
    id text COLLATE "C" NOT NULL,
    version_id integer NOT NULL,
    last_updated timestamptz NOT NULL,
    resource jsonb @compression@ NOT NULL,
    key bigint NOT NULL,
    PRIMARY KEY (resource_type, id)
);
COMMENT ON TABLE @store@.resource IS 'The current resources. A write needs only the column "resource".';
COMMENT ON COLUMN @store@.resource.key IS 'A hash of the id, which the private tables know the resource by.';

CREATE TABLE @store@.head (
    key bigint NOT NULL,
    tx bigint NOT NULL,
    last_updated timestamptz NOT NULL,
    version_id integer NOT NULL,
    type smallint NOT NULL,
    operation smallint NOT NULL,
    packed bytea @compression@ NOT NULL,
    indexed_with bigint,
    PRIMARY KEY (type, key)
);
CREATE INDEX head_terms ON @store@.head USING gin (fhir_internal.terms(packed));
-- The cast keeps a plan that was made while the table was tiny from using this index in place of the key's.
CREATE INDEX head_updated ON @store@.head ((type::integer), last_updated);
CREATE INDEX head_tx ON @store@.head (tx);
CREATE INDEX head_outline ON @store@.head (fhir_internal.outline(packed));
CREATE INDEX head_deleted ON @store@.head (type) WHERE operation = 3;
ALTER INDEX @store@.head_terms ALTER COLUMN 1 SET STATISTICS 0;
ALTER INDEX @store@.head_outline ALTER COLUMN 1 SET STATISTICS 0;
COMMENT ON TABLE @store@.head IS 'Private. The newest version of every resource, deleted or not, with its search values.';
COMMENT ON COLUMN @store@.head.indexed_with IS 'A hash of the parameters that it was indexed with; NULL for the built-in ones.';

CREATE TABLE @store@.ordered (
    key bigint NOT NULL,
    lane integer NOT NULL,
    value bytea NOT NULL,
    PRIMARY KEY (lane, value, key)
);
COMMENT ON TABLE @store@.ordered IS 'Private. The dates, numbers and strings of current resources, in order.';

CREATE TABLE @store@.history (
    key bigint NOT NULL,
    tx bigint NOT NULL,
    replaced_by bigint NOT NULL,
    last_updated timestamptz NOT NULL,
    version_id integer NOT NULL,
    type smallint NOT NULL,
    operation smallint NOT NULL,
    packed bytea @compression@ NOT NULL,
    payload bytea NOT NULL,
    indexed_with bigint,
    PRIMARY KEY (type, key, version_id)
);
ALTER TABLE @store@.history ALTER COLUMN payload SET STORAGE EXTERNAL;
CREATE INDEX history_terms ON @store@.history USING gin (fhir_internal.terms(packed))
    WITH (gin_pending_list_limit = 64);
CREATE INDEX history_tx ON @store@.history (tx);
CREATE INDEX history_replaced_by ON @store@.history (replaced_by, (type::integer));
ALTER INDEX @store@.history_terms ALTER COLUMN 1 SET STATISTICS 0;
COMMENT ON TABLE @store@.history IS 'Private. Every replaced version, gzipped, with its search values.';

-- Statistics are samples of a column's values, and would outlive an erasure.
ALTER TABLE @store@.resource ALTER COLUMN resource SET STATISTICS 0;
ALTER TABLE @store@.head ALTER COLUMN packed SET STATISTICS 0;
ALTER TABLE @store@.ordered ALTER COLUMN value SET STATISTICS 0;
ALTER TABLE @store@.history ALTER COLUMN packed SET STATISTICS 0, ALTER COLUMN payload SET STATISTICS 0;

CREATE SEQUENCE @store@.next_tx;
CREATE SEQUENCE @store@.next_t;
CREATE TABLE @store@.log (
    t bigint NOT NULL,
    tx bigint NOT NULL,
    instant timestamptz NOT NULL,
    was_prepared boolean NOT NULL,
    undecided bytea NOT NULL,
    tally bytea NOT NULL,
    PRIMARY KEY (t) INCLUDE (tx)
);
CREATE INDEX log_tx ON @store@.log (tx);
CREATE INDEX log_instant ON @store@.log (instant, t);
COMMENT ON TABLE @store@.log IS 'Private. One row for each committed transaction that changed a resource.';

CREATE TABLE @store@.correction (
    tx bigint NOT NULL,
    tally bytea NOT NULL
);
CREATE INDEX correction_tx ON @store@.correction (tx);
COMMENT ON TABLE @store@.correction IS 'Private. What erasures have taken from the tally of a transaction.';

CREATE TABLE @store@.claim (
    key bigint PRIMARY KEY
);
COMMENT ON TABLE @store@.claim IS 'Private and always empty. Conditional writes with equal criteria wait on its index.';
