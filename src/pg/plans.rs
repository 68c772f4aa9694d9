//! The prepared statements that this process keeps. The one that has been unused longest goes first.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::Result;
use pgrx::pg_sys::{self, SPIPlanPtr};

/// A statement names its schema, so a process that serves many schemas would otherwise keep plans without end.
const DEFAULT_CAPACITY: usize = 400;

/// The server's plan is not freed while a caller holds this.
pub(super) type Plan = Rc<SPIPlanPtr>;

struct CachedPlan {
    plan: Plan,
    used_at: u64,
}

#[derive(Default)]
struct Plans {
    /// Plans that obey `FORCE ROW LEVEL SECURITY`, and plans that ignore it. The server does not tell them apart.
    by_text: [HashMap<String, CachedPlan>; 2],
    clock: u64,
}

thread_local! {
    static PLANS: RefCell<Plans> = RefCell::default();
    static CAPACITY: Cell<usize> = const { Cell::new(DEFAULT_CAPACITY) };
}

pub fn set_capacity(plans: usize) {
    CAPACITY.set(plans);
}

/// The plan of a statement. `prepare` makes a new one, on the caller's SPI connection.
pub(super) fn cached(text: &str, prepare: impl FnOnce() -> Result<SPIPlanPtr>) -> Result<Plan> {
    let kind = usize::from(super::scope::is_past_forced_policies());
    if let Some(plan) = PLANS.with_borrow_mut(|plans| plans.find(kind, text)) {
        return Ok(plan);
    }
    let plan = Rc::new(prepare()?);
    // SAFETY: the plan was just made; it now lasts until it is freed below.
    unsafe { pg_sys::SPI_keepplan(*plan) };
    PLANS.with_borrow_mut(|plans| {
        plans.by_text[kind].insert(text.to_owned(), CachedPlan { plan: plan.clone(), used_at: plans.clock })
    });
    while let Some(spare) = PLANS.with_borrow_mut(|plans| plans.take_spare(CAPACITY.get())) {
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
