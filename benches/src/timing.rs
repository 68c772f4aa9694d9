//! Samples, and the comparison of two sets of them.

use std::time::Instant;

use anyhow::Result;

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
