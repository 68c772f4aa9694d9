ALTER TABLE @store@.store ALTER format_version SET DEFAULT 2;

ALTER TABLE @store@.registry
    ADD extractor_version integer NOT NULL DEFAULT 1,
    ADD needs_repair boolean NOT NULL DEFAULT false,
    ADD rows_checksum numeric;
ALTER TABLE @store@.registry ALTER extractor_version DROP DEFAULT;
COMMENT ON COLUMN @store@.registry.extractor_version IS 'The rules of extraction that the ready parameters were indexed by.';
COMMENT ON COLUMN @store@.registry.needs_repair IS 'Whether "resource" may have been written past its triggers.';
COMMENT ON COLUMN @store@.registry.rows_checksum IS 'While triggers are off, a checksum of where the rows of "resource" lay before.';
