//! Samples, and the comparison of two sets of them.

use std::time::Instant;

use anyhow::Result;

use crate::table::duration;

const ROUNDS: usize = 5;
/// With fewer samples, the 99th percentile is only the slowest one.
const SAMPLES_FOR_P99: usize = 100;

/// Seconds that `work` took.
pub fn timed<T, E: Into<anyhow::Error>>(work: impl FnOnce() -> Result<T, E>) -> Result<f64> {
    let start = Instant::now();
    work().map_err(Into::into)?;
    Ok(start.elapsed().as_secs_f64())
}

/// The value that `share` of the samples lie at or below, interpolated between neighbours.
pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let position = share * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[position.floor() as usize], sorted[position.ceil() as usize]);
    below + (above - below) * position.fract()
}

pub fn median(samples: &[f64]) -> f64 {
    quantile(samples, 0.5)
}

/// Two sides of the same work, measured in rounds. A ratio is taken within a round, so that a machine
/// whose speed drifts moves both of its terms.
#[derive(Default)]
pub struct Comparison {
    pub ours: Vec<f64>,
    pub floor: Vec<f64>,
    pub ratios: Vec<f64>,
}

impl Comparison {
    /// Warms both sides up, and then times five rounds that take about `seconds` in all, going round the
    /// items. Work that is too slow for that gets three rounds of one call.
    pub fn within<T>(
        seconds: f64,
        items: &[T],
        mut ours: impl FnMut(&T) -> Result<()>,
        mut floor: impl FnMut(&T) -> Result<()>,
    ) -> Result<Comparison> {
        let mut endless = items.iter().cycle();
        let (start, mut warm_ups) = (Instant::now(), Vec::new());
        for item in endless.by_ref() {
            warm_ups.push(timed(|| ours(item).and_then(|()| floor(item)))?);
            if start.elapsed().as_secs_f64() > seconds / 10.0 {
                break;
            }
        }
        let calls = (seconds / ROUNDS as f64 / median(&warm_ups)) as usize;
        let mut comparison = Comparison::default();
        for _ in 0..if calls == 0 { 3 } else { ROUNDS } {
            // Rounds of different queries would differ by those, and not by noise alone.
            let calls = if calls > items.len() { calls - calls % items.len() } else { calls.max(1) };
            let round: Vec<&T> = endless.by_ref().take(calls).collect();
            comparison.time_round(&round, |item| ours(item), |item| floor(item))?;
        }
        Ok(comparison)
    }

    /// Each of several comparisons counts as one round of one sample.
    pub fn over<'a>(comparisons: impl Iterator<Item = &'a Comparison>) -> Comparison {
        let mut all = Comparison::default();
        for one in comparisons {
            all.ours.push(median(&one.ours));
            all.floor.push(median(&one.floor));
            all.ratios.push(one.ratio());
        }
        all
    }

    pub fn ratio(&self) -> f64 {
        median(&self.ratios)
    }

    /// Our median and p99, the floor's median, the ratio, and its spread.
    pub fn cells(&self) -> [String; 5] {
        let Comparison { ours, floor, ratios } = self;
        let p99 = (ours.len() >= SAMPLES_FOR_P99).then(|| duration(quantile(ours, 0.99)));
        let spread =
            (ratios.len() > 1).then(|| format!("{:.2}–{:.2}", quantile(ratios, 0.0), quantile(ratios, 1.0)));
        let ratio = format!("{:.2}", self.ratio());
        [
            duration(median(ours)),
            p99.unwrap_or_default(),
            duration(median(floor)),
            ratio,
            spread.unwrap_or_default(),
        ]
    }

    pub fn add_round(&mut self, ours: &[f64], floor: &[f64]) {
        self.ratios.push(median(ours) / median(floor));
        self.ours.extend(ours);
        self.floor.extend(floor);
    }

    /// Times both sides on every item. They take turns to go first, from one round to the next.
    pub fn time_round<T>(
        &mut self,
        items: &[T],
        mut ours: impl FnMut(&T) -> Result<()>,
        mut floor: impl FnMut(&T) -> Result<()>,
    ) -> Result<()> {
        let pass = |side: &mut dyn FnMut(&T) -> Result<()>| -> Result<Vec<f64>> {
            items.iter().map(|item| timed(|| side(item))).collect()
        };
        let (ours, floor) = if self.ratios.len().is_multiple_of(2) {
            (pass(&mut ours)?, pass(&mut floor)?)
        } else {
            let floor = pass(&mut floor)?;
            (pass(&mut ours)?, floor)
        };
        self.add_round(&ours, &floor);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_interpolate_over_unsorted_samples() {
        assert_eq!(median(&[7.0]), 7.0);
        assert_eq!(median(&[4.0, 1.0, 3.0, 2.0]), 2.5);
        assert_eq!([0.0, 0.75, 1.0].map(|share| quantile(&[30.0, 10.0, 20.0], share)), [10.0, 25.0, 30.0]);
    }

    #[test]
    fn a_ratio_compares_medians_within_a_round() {
        let mut comparison = Comparison::default();
        comparison.add_round(&[2.0, 2.0, 900.0], &[1.0, 1.0, 1.0]);
        comparison.add_round(&[30.0], &[10.0]);
        assert_eq!(comparison.ratios, [2.0, 3.0]);
    }
}
