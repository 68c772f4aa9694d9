-- Readies a store for Citus. A dump of a distributed store comes back with these changes, so each may be done again.

ALTER TABLE @store@.resource DROP CONSTRAINT resource_pkey, ADD CONSTRAINT resource_pkey PRIMARY KEY (resource_type, id, key);

SET LOCAL client_min_messages = warning;
DROP TABLE IF EXISTS @store@.shard_anchor, @store@.shard_call, @store@.shard_pledge, @store@.shard_erasure,
    @store@.node_registry, @store@.node_terminology;

CREATE TABLE @store@.shard_anchor (
    key bigint PRIMARY KEY
);
COMMENT ON TABLE @store@.shard_anchor IS 'Private. One row in each shard, by which a read reaches it.';

CREATE TABLE @store@.shard_call (
    key bigint NOT NULL,
    message bytea NOT NULL
) USING heap;
COMMENT ON TABLE @store@.shard_call IS 'Private and always empty. A write reaches a shard as an insert here.';

CREATE TABLE @store@.shard_pledge ();
COMMENT ON TABLE @store@.shard_pledge IS 'Private and always empty. Writing it makes Citus commit in two phases.';

CREATE TABLE @store@.shard_erasure (
    tx bigint NOT NULL
) USING heap;
INSERT INTO @store@.shard_erasure VALUES (0);
COMMENT ON TABLE @store@.shard_erasure IS 'Private. One row, with the last transaction that has erased something.';

CREATE TABLE @store@.node_registry (
    is_only boolean PRIMARY KEY,
    generation bigint NOT NULL,
    entries text NOT NULL
);
COMMENT ON TABLE @store@.node_registry IS 'Private. One row on every node, with the entries of "parameter".';

CREATE TABLE @store@.node_terminology (
    type smallint NOT NULL,
    id text COLLATE "C" NOT NULL,
    version_id integer NOT NULL,
    last_updated timestamptz NOT NULL,
    packed bytea NOT NULL,
    resource jsonb NOT NULL,
    PRIMARY KEY (type, id)
);
ALTER TABLE @store@.node_terminology ALTER COLUMN packed SET STATISTICS 0, ALTER COLUMN resource SET STATISTICS 0;
COMMENT ON TABLE @store@.node_terminology IS 'Private. A copy of the current ValueSets and CodeSystems on every node.';
