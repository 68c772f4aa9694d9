-- The record of erasures. @store@ is the quoted schema.

CREATE TABLE @store@.erasure (
    erased_at timestamptz NOT NULL,
    erased_by text NOT NULL,
    session_role text NOT NULL,
    action text NOT NULL,
    resource_type text NOT NULL,
    id text NOT NULL,
    versions integer NOT NULL
);
CREATE INDEX erasure_instant ON @store@.erasure (erased_at);
COMMENT ON TABLE @store@.erasure IS 'Private. Who removed how many versions of which resource for good, and when.';
