//! A changing set of intervals, which finds those that hold a point without looking at the others.
//!
//! Each interval is filed under its centre: the number in it where its ends first differ, counting bits from
//! the top. A point has one possible centre for each length of shared bits. Of the intervals with that centre,
//! a point below it is in all that start early enough, and any other in all that end late enough.

use std::collections::{BTreeMap, BTreeSet};

/// Both ends are included, and the first is not above the second.
pub type Interval = (u128, u128);

#[derive(Default)]
pub struct Intervals {
    /// How many intervals have ends that share this many bits.
    levels: BTreeMap<u32, usize>,
    /// The centre, the end that they are sorted by, and the other.
    by_start: BTreeSet<(u128, u128, u128)>,
    by_end: BTreeSet<(u128, u128, u128)>,
}

fn centre(point: u128, level: u32) -> u128 {
    (1_u128 << 127).checked_shr(level).map_or(point, |bit| (point | bit) & !(bit - 1))
}

impl Intervals {
    pub fn count(&self) -> usize {
        self.by_start.len()
    }

    pub fn insert(&mut self, (from, to): Interval) {
        let level = (from ^ to).leading_zeros();
        if self.by_start.insert((centre(from, level), from, to)) {
            self.by_end.insert((centre(from, level), to, from));
            *self.levels.entry(level).or_default() += 1;
        }
    }

    pub fn remove(&mut self, (from, to): Interval) {
        let level = (from ^ to).leading_zeros();
        if self.by_start.remove(&(centre(from, level), from, to)) {
            self.by_end.remove(&(centre(from, level), to, from));
            self.levels.entry(level).and_modify(|count| *count -= 1);
            self.levels.retain(|_, count| *count > 0);
        }
    }

    /// An interval can come more than once.
    pub fn holding(&self, point: u128, visit: &mut dyn FnMut(Interval)) {
        for centre in self.levels.keys().map(|level| centre(point, *level)) {
            if point < centre {
                let early = self.by_start.range((centre, 0, 0)..=(centre, point, u128::MAX));
                early.for_each(|(_, from, to)| visit((*from, *to)));
            } else {
                let late = self.by_end.range((centre, point, 0)..=(centre, u128::MAX, u128::MAX));
                late.for_each(|(_, to, from)| visit((*from, *to)));
            }
        }
    }
}

#[test]
fn finds_what_trying_each_interval_does() {
    let mut chance = fastrand::Rng::with_seed(1);
    let (mut intervals, mut all) = (Intervals::default(), BTreeSet::new());
    let mut number =
        move || [0, 1 << 64, (1 << 127) - 8, u128::MAX - 15][chance.usize(..4)] + chance.u128(..16);
    for _ in 0..3000 {
        let (a, b, point) = (number(), number(), number());
        let interval = (a.min(b), a.max(b));
        if all.remove(&interval) {
            intervals.remove(interval);
        } else {
            all.insert(interval);
            intervals.insert(interval);
        }
        let mut found = BTreeSet::new();
        intervals.holding(point, &mut |interval| _ = found.insert(interval));
        assert!(found.iter().eq(all.iter().filter(|(from, to)| (*from..=*to).contains(&point))), "{point}");
    }
}
