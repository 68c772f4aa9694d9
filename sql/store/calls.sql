-- On each shard, a message is replaced by its answer, which the insert returns. The row then goes again.
CREATE TRIGGER fhir_called BEFORE INSERT ON @store@.shard_call FOR EACH ROW EXECUTE FUNCTION fhir_internal.perform();
CREATE TRIGGER fhir_answered AFTER INSERT ON @store@.shard_call FOR EACH ROW EXECUTE FUNCTION fhir_internal.discard();
