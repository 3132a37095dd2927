//! What a gate's trials show about one measure of one case, and the rules by which that is judged.
//!
//! A *loss* is the logarithm of a trial's ratio of the new side to the base, with its sign chosen
//! so that above 0 is worse. Two sequential tests follow the losses. (Such a test stays valid
//! however often it is consulted.) The *typical* test clips outliers tightly, so they hardly delay
//! its verdict. The *overall* test clips loosely and so is close to the mean, which finds a loss
//! that only some trials have.

use crate::model::metric::Better;
use crate::model::result::{Criterion, Measure, Trial};
use crate::stats::sequential::{Clipping, SequentialTest};
use crate::stats::{Ratio, USUAL_RISK};

/// The chance that a gate fails, over all its cases and measures, if the two sides are alike.
const FALSE_ALARM_RISK: f64 = 0.01;
/// The risk at each end of a 95% interval.
const END_RISK: f64 = USUAL_RISK / 2.0;
/// A loss that shows at this lenient risk makes a case *suspect*, which earns it a few trials
/// beyond the gate's time budget.
const SUSPICION_RISK: f64 = 0.1;
/// How many sequential tests follow each measure.
const TESTS_PER_MEASURE: usize = 2;

/// How every measure of one gate is judged.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// The threshold, as a loss.
    limit: f64,
    /// One test's share of [`FALSE_ALARM_RISK`].
    alarm_risk: f64,
}

impl Rules {
    /// `measures` is the number of measures in all the gate's cases together. Their tests share the
    /// risk of a false alarm equally.
    pub fn new(threshold: f64, measures: usize) -> Self {
        let tests = TESTS_PER_MEASURE * measures.max(1);
        Self { limit: threshold.ln_1p(), alarm_risk: FALSE_ALARM_RISK / tests as f64 }
    }

    /// Whether the test shows some loss, and its estimate is beyond the threshold.
    fn is_worse(self, test: &SequentialTest, risk: f64) -> bool {
        test.is_above(0.0, risk) && test.center().is_some_and(|loss| loss > self.limit)
    }
}

/// The losses of one measure.
pub(super) struct Evidence<'a> {
    criterion: Criterion<'a>,
    rules: Rules,
    typical: SequentialTest,
    overall: SequentialTest,
    total_loss: f64,
    count: usize,
    /// Whether some trial had a figure that is not above 0. The measure then has no ratio.
    lacks_ratio: bool,
}

impl<'a> Evidence<'a> {
    pub fn new(criterion: Criterion<'a>, rules: Rules) -> Self {
        Self {
            criterion,
            rules,
            typical: SequentialTest::new(Clipping::Tight),
            overall: SequentialTest::new(Clipping::Loose),
            total_loss: 0.0,
            count: 0,
            lacks_ratio: false,
        }
    }

    pub fn measure(&self) -> Measure<'a> {
        self.criterion.measure
    }

    pub fn add(&mut self, base: &Trial, new: &Trial) {
        let Some(log) = self.measure().log_ratio(new, base) else { return };
        if !log.is_finite() {
            self.lacks_ratio = true;
            return;
        }
        let loss = if self.is_higher_better() { -log } else { log };
        self.typical.push(loss);
        self.overall.push(loss);
        self.total_loss += loss;
        self.count += 1;
    }

    fn is_higher_better(&self) -> bool {
        self.criterion.better == Some(Better::Higher)
    }

    fn mean_loss(&self) -> f64 {
        self.total_loss / self.count as f64
    }

    fn tests(&self) -> [&SequentialTest; TESTS_PER_MEASURE] {
        [&self.typical, &self.overall]
    }

    /// Whether this measure counts towards the verdict: it has a better direction, and ratios. Call
    /// the `is_` methods below only if it does.
    pub fn is_judged(&self) -> bool {
        self.criterion.better.is_some() && self.count > 0 && !self.lacks_ratio
    }

    /// Whether it shows some loss, and the estimate is beyond the threshold. That is enough to fail
    /// a case once the budget is spent.
    pub fn is_worse(&self) -> bool {
        self.tests().iter().any(|test| self.rules.is_worse(test, self.rules.alarm_risk))
    }

    /// Whether it is a regression whose whole interval is beyond the threshold, so that there is no
    /// need for more trials.
    pub fn is_surely_worse(&self) -> bool {
        let Rules { limit, alarm_risk } = self.rules;
        let is_sure = |test: &SequentialTest| {
            test.is_above(limit, END_RISK) && self.rules.is_worse(test, alarm_risk)
        };
        self.tests().into_iter().any(is_sure)
    }

    /// Whether it looks like a regression, though that may not be shown yet.
    pub fn is_suspect(&self) -> bool {
        self.rules.is_worse(&self.typical, SUSPICION_RISK)
    }

    /// Whether a loss as large as the threshold is ruled out. The mean must agree, since a few very
    /// slow trials leave the typical one as it was.
    pub fn is_within_threshold(&self) -> bool {
        self.mean_loss() < self.rules.limit && self.typical.is_below(self.rules.limit, END_RISK)
    }

    /// Whether it shows some gain, and the estimate is beyond the threshold.
    pub fn is_better(&self) -> bool {
        self.typical.is_below(0.0, END_RISK)
            && self.typical.center().is_some_and(|loss| loss < -self.rules.limit)
    }

    /// The test that the user is shown: that of the typical trial, unless only the other has a
    /// regression to show, or the mean alone keeps the case from passing.
    fn shown_test(&self) -> &SequentialTest {
        let Rules { limit, alarm_risk } = self.rules;
        if !self.is_judged() || self.rules.is_worse(&self.typical, alarm_risk) {
            return &self.typical;
        }
        let only_mean_is_worse =
            self.mean_loss() >= limit && self.typical.is_below(limit, END_RISK);
        if only_mean_is_worse || self.is_worse() { &self.overall } else { &self.typical }
    }

    /// The largest loss that the trials have not ruled out: 0.05 for 5% worse. `None` with too few
    /// trials.
    pub fn ruled_out(&self) -> Option<f64> {
        let upper_bound = self.shown_test().upper_bound(END_RISK)?;
        Some(upper_bound.max(self.mean_loss()).exp_m1())
    }

    /// The ratio of the new side to the base, with a 95% interval that holds whenever the trials stop.
    pub fn ratio(&self) -> Option<Ratio> {
        if self.lacks_ratio {
            return None;
        }
        let ratio = self.shown_test().ratio(END_RISK)?;
        Some(if self.is_higher_better() { ratio.inverse() } else { ratio })
    }
}
