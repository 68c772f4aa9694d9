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
