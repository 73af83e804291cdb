//! When the results of checks make a pool's member unhealthy, and healthy again.

/// How many checks in a row change a member's health.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thresholds {
    /// The failures that make it unhealthy.
    pub fall: u32,
    /// The successes that make it healthy.
    pub rise: u32,
}

/// One member's health.
#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    /// None until the first check has ended.
    is_healthy: Option<bool>,
    /// How many of the latest checks in a row contradict that.
    contrary_results: u32,
}

impl Health {
    /// A member counts as healthy until its first check has ended.
    pub fn is_unhealthy(&self) -> bool {
        self.is_healthy == Some(false)
    }

    /// Takes the result of a check, and says whether the health is new. The first result decides
    /// at once, since there is no earlier one to trust more.
    pub fn record(&mut self, passed: bool, thresholds: Thresholds) -> bool {
        if self.is_healthy == Some(passed) {
            self.contrary_results = 0;
            return false;
        }
        self.contrary_results += 1;
        let needed = if passed { thresholds.rise } else { thresholds.fall };
        if self.is_healthy.is_some() && self.contrary_results < needed {
            return false;
        }
        *self = Self { is_healthy: Some(passed), contrary_results: 0 };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A `+` is a check that passes. The result has a `!` where the health changes.
    fn changes(results: &str) -> String {
        let mut health = Health::default();
        let thresholds = Thresholds { fall: 3, rise: 2 };
        let mark = |result| if health.record(result == '+', thresholds) { '!' } else { ' ' };
        results.chars().map(mark).collect()
    }

    #[test]
    fn the_first_check_decides_and_then_only_a_run_of_them() {
        assert_eq!(changes("-+-++"), "!   !");
        assert_eq!(changes("+--+---"), "!     !");
    }
}
