//! The JWT claims under which a rest-hook was stored. Row-level security policies read the claims, and a delivery has
//! no token of its own, so it runs under the stored ones.

use std::ffi::{CStr, CString};

use fhir_core::{Error, Result, SqlState};

use crate::pg::{catalog, scope};
use crate::store::Store;

const SETTING: &CStr = c"request.jwt.claims";

/// SQL for the claims that the subscription `s` was last stored under.
pub const STORED: &str = "
    coalesce(
        (SELECT claims FROM @store@.amendment WHERE subject = s.number AND action = 2 ORDER BY serial DESC LIMIT 1),
        (SELECT claims FROM @store@.stream WHERE number = s.number), '')";

/// The claims to store: normally the caller's own, since whoever chooses the endpoint must get no more than their token
/// allows. The `earlier` claims stay if an admin acts for the subscriber, or if the session has no claims and so could
/// have set any.
pub fn to_store(store: &Store, subscriber: &str, earlier: String) -> String {
    let own = scope::setting(SETTING);
    let is_other_role = subscriber != catalog::role_name(scope::current_role());
    if own.is_empty() || is_other_role && store.require_admin().is_ok() { earlier } else { own }
}

/// Whether policies show the caller what they would show a delivery.
pub fn are_in_force(stored: &str) -> bool {
    stored.is_empty() || scope::setting(SETTING) == stored
}

/// Runs `work` under the stored claims. Many tokens may share one role, so a caller that has other claims is refused.
pub fn under<T>(stored: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let own = scope::setting(SETTING);
    if own == stored {
        return work();
    }
    if !own.is_empty() {
        return Err(Error::new(SqlState::MISSING_RIGHT, "a rest-hook cannot be claimed under another token")
            .with_hint("Leave request.jwt.claims empty."));
    }
    let value = CString::new(stored).map_err(|_| Error::invalid("claims cannot hold a zero byte"))?;
    scope::with_setting(SETTING, &value, work)
}
