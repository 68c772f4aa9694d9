-- Triggers fire in the order of their names, and this one must see what a user's have made of the row.
CREATE TRIGGER zz_fhir_stamp BEFORE INSERT OR UPDATE ON @store@.resource
    FOR EACH ROW EXECUTE FUNCTION fhir_internal.stamp();
CREATE TRIGGER fhir_inserted AFTER INSERT ON @store@.resource REFERENCING NEW TABLE AS new_rows
    FOR EACH STATEMENT EXECUTE FUNCTION fhir_internal.record();
CREATE TRIGGER fhir_updated AFTER UPDATE ON @store@.resource REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
    FOR EACH STATEMENT EXECUTE FUNCTION fhir_internal.record();
CREATE TRIGGER fhir_deleted AFTER DELETE ON @store@.resource REFERENCING OLD TABLE AS old_rows
    FOR EACH STATEMENT EXECUTE FUNCTION fhir_internal.record();
CREATE TRIGGER fhir_truncated BEFORE TRUNCATE ON @store@.resource
    FOR EACH STATEMENT EXECUTE FUNCTION fhir_internal.refuse_truncate();
-- It never fires. The server gives a table with such a trigger no parent, whose writes would miss the others.
CREATE TRIGGER fhir_no_parent AFTER DELETE ON @store@.resource REFERENCING OLD TABLE AS old_rows
    FOR EACH ROW WHEN (false) EXECUTE FUNCTION fhir_internal.record();
-- Naming the columns also makes the server refuse to change their types, which rewrites rows without any trigger.
CREATE TRIGGER fhir_bypassed AFTER INSERT OR DELETE OR UPDATE OF resource_type, id, version_id, last_updated, resource, key
    ON @store@.resource FOR EACH ROW EXECUTE FUNCTION fhir_internal.note_bypass();
ALTER TABLE @store@.resource ENABLE REPLICA TRIGGER fhir_bypassed;
ALTER TABLE @store@.resource ENABLE ALWAYS TRIGGER fhir_truncated;
