//! Lets the host stop a long loop. In the server the hook unwinds when the statement is cancelled.

use once_cell::sync::OnceCell;

static HOOK: OnceCell<fn()> = OnceCell::new();

pub fn set_hook(hook: fn()) {
    HOOK.get_or_init(|| hook);
}

pub fn check() {
    if let Some(hook) = HOOK.get() {
        hook();
    }
}
