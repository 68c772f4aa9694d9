CREATE FUNCTION fhir_distribute_store(name text DEFAULT NULL, shard_count integer DEFAULT NULL) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION fhir_distribute_store IS 'Spreads a store, empty or full, over the workers of a Citus cluster.';

CREATE FUNCTION fhir_key(id text) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION fhir_key IS 'The column "key" of the resources with this id, by which Citus picks their shard.';

CREATE FUNCTION fhir_internal.missing_key(store text) RETURNS bigint
    AS 'MODULE_PATHNAME', 'fhir_internal_missing_key' LANGUAGE c STRICT;
COMMENT ON FUNCTION fhir_internal.missing_key IS 'Refuses a row of a distributed store that does not bring its key.';

CREATE FUNCTION fhir_internal.ask(anchor oid, message bytea) RETURNS SETOF bytea
    AS 'MODULE_PATHNAME', 'fhir_internal_ask' LANGUAGE c STABLE STRICT ROWS 1;
COMMENT ON FUNCTION fhir_internal.ask IS 'Reads one shard for the coordinator.';

CREATE FUNCTION fhir_internal.perform() RETURNS trigger
    AS 'MODULE_PATHNAME', 'fhir_internal_perform' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.perform IS 'Writes one shard for the coordinator.';

CREATE FUNCTION fhir_internal.discard() RETURNS trigger
    AS 'MODULE_PATHNAME', 'fhir_internal_discard' LANGUAGE c;
COMMENT ON FUNCTION fhir_internal.discard IS 'Removes the row that has carried a write to a shard.';
