//! Random draws. They use plain arithmetic only, so a seed gives the same data on every machine.

use fastrand::Rng;

pub struct Chance(Rng);

impl Chance {
    pub fn new(seed: u64) -> Chance {
        Chance(Rng::with_seed(seed))
    }

    pub fn happens(&mut self, probability: f64) -> bool {
        self.0.f64() < probability
    }

    /// From `low` to `high`, both included.
    pub fn between(&mut self, low: i64, high: i64) -> i64 {
        self.0.i64(low..=high)
    }

    /// Close to normal, and never more than three deviations out.
    pub fn around(&mut self, mean: f64, deviation: f64) -> f64 {
        mean + deviation * 2.0 * (self.0.f64() + self.0.f64() + self.0.f64() - 1.5)
    }

    /// A product of uniform draws: mostly below the mean, and rarely up to sixteen times it.
    pub fn long_tailed(&mut self, mean: f64) -> f64 {
        (0..4).fold(mean, |product, _| product * 2.0 * self.0.f64())
    }

    /// Favours the front of the list.
    pub fn pick<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[(self.0.f64() * self.0.f64() * items.len() as f64) as usize]
    }

    /// Random ids scatter over an index as real ones do.
    pub fn id(&mut self) -> String {
        uuid::Builder::from_random_bytes(self.0.u128(..).to_le_bytes()).into_uuid().to_string()
    }
}
