//! A mean over runs, with its confidence interval.

/// The 97.5% quantiles of Student's t, from one degree of freedom up.
const T: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    /// Half the width of the 95% confidence interval, or `None` for a single sample.
    pub margin: Option<f64>,
}

impl Estimate {
    pub fn of(samples: &[f64]) -> Option<Self> {
        let (freedom, count) = (samples.len().checked_sub(1)?, samples.len() as f64);
        let mean = samples.iter().sum::<f64>() / count;
        let variance = samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / freedom as f64;
        Some(Self { mean, margin: (freedom > 0).then(|| t_quantile(freedom) * (variance / count).sqrt()) })
    }

    pub fn text(self, digits: usize) -> String {
        let Self { mean, margin } = self;
        margin.map_or(format!("{mean:.digits$}"), |margin| format!("{mean:.digits$} ± {margin:.digits$}"))
    }
}

/// Returns the 97.5% quantile of Student's t. Beyond the table, three terms of its series are right to three decimal
/// places.
fn t_quantile(freedom: usize) -> f64 {
    let inverse = 1.0 / freedom as f64;
    T.get(freedom - 1).copied().unwrap_or(1.959_964 + inverse * (2.372_3 + inverse * (2.822_5 + inverse * 2.555_8)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_follow_students_t() {
        assert_eq!(Estimate::of(&[1.0, 2.0, 3.0]).unwrap().text(3), "2.000 ± 2.484");
        assert_eq!((Estimate::of(&[5.0]).unwrap().text(1), Estimate::of(&[])), ("5.0".into(), None));
        assert_eq!([11, 30, 120].map(|freedom| format!("{:.3}", t_quantile(freedom))), ["2.201", "2.042", "1.980"]);
    }
}
