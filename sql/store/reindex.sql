-- The record of who has steered reindex jobs. @store@ is the quoted schema.

CREATE TABLE @store@.job_audit (
    done_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    done_by text NOT NULL,
    session_role text NOT NULL,
    job bigint,
    action text NOT NULL,
    detail text NOT NULL
);
CREATE INDEX job_audit_instant ON @store@.job_audit (done_at);
COMMENT ON TABLE @store@.job_audit IS 'Private. Who started or steered which reindex job, and when.';
