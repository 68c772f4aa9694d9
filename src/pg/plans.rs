//! The prepared statements that this process keeps. The one that has been unused longest goes first.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::Result;
use pgrx::pg_sys::{self, SPIPlanPtr};

/// A statement names its store or its shard, and so there is no end to different ones.
const MAX_PLANS: usize = 400;
/// There one store has its statements once for each shard.
const MAX_PLANS_WITH_CITUS: usize = 2000;

/// The server's plan is not freed while a caller holds this.
pub(super) type Plan = Rc<SPIPlanPtr>;

struct Kept {
    plan: Plan,
    used_at: u64,
}

#[derive(Default)]
struct Plans {
    /// With forced policies, and past them. The server would take a plan for one to suit the other.
    by_text: [HashMap<String, Kept>; 2],
    clock: u64,
}

thread_local! {
    static PLANS: RefCell<Plans> = RefCell::default();
}

/// The plan of a statement. `prepare` makes a new one, on the caller's SPI connection.
pub(super) fn kept(text: &str, prepare: impl FnOnce() -> Result<SPIPlanPtr>) -> Result<Plan> {
    let kind = usize::from(super::scope::is_past_forced_policies());
    if let Some(plan) = PLANS.with_borrow_mut(|plans| plans.find(kind, text)) {
        return Ok(plan);
    }
    let plan = Rc::new(prepare()?);
    // SAFETY: the plan was just made; it now lasts until it is freed below.
    unsafe { pg_sys::SPI_keepplan(*plan) };
    PLANS.with_borrow_mut(|plans| {
        plans.by_text[kind].insert(text.to_owned(), Kept { plan: plan.clone(), used_at: plans.clock })
    });
    // SAFETY: it only reads a setting, which may be missing.
    let has_citus = unsafe { !pg_sys::GetConfigOption(c"citus.shard_count".as_ptr(), true, false).is_null() };
    let most = if has_citus { MAX_PLANS_WITH_CITUS } else { MAX_PLANS };
    while let Some(spare) = PLANS.with_borrow_mut(|plans| plans.take_spare(most)) {
        // SAFETY: it is a kept plan that nothing holds, so it is not running and cannot be found again.
        unsafe { pg_sys::SPI_freeplan(spare) };
    }
    Ok(plan)
}

impl Plans {
    fn find(&mut self, kind: usize, text: &str) -> Option<Plan> {
        self.clock += 1;
        let kept = self.by_text[kind].get_mut(text)?;
        kept.used_at = self.clock;
        Some(kept.plan.clone())
    }

    /// The oldest plan that no statement is running, if there are too many.
    fn take_spare(&mut self, most: usize) -> Option<SPIPlanPtr> {
        if self.by_text.iter().map(HashMap::len).sum::<usize>() <= most {
            return None;
        }
        let all = (0..).zip(&self.by_text).flat_map(|(kind, plans)| plans.iter().map(move |one| (kind, one)));
        let idle = all.filter(|(_, (_, kept))| Rc::strong_count(&kept.plan) == 1);
        let (kind, (text, _)): (usize, _) = idle.min_by_key(|(_, (_, kept))| kept.used_at)?;
        let text = text.clone();
        self.by_text[kind].remove(&text).map(|kept| *kept.plan)
    }
}
