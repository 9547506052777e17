//! The terms of an estimate that is a product.

/// A count, or a factor between two counts.
#[derive(Clone, Copy, Debug)]
pub struct Factor {
    pub value: f64,
    /// Of the logarithm. Independent errors add in this form.
    pub variance: f64,
}

impl Factor {
    pub fn exact(value: f64) -> Self {
        Self { value, variance: 0.0 }
    }

    pub fn times(self, other: Self) -> Self {
        Self { value: (self.value * other.value).min(f64::MAX), variance: self.variance + other.variance }
    }

    pub fn over(self, other: Self) -> Self {
        match other.value {
            0.0 => Self::exact(0.0),
            _ => Self { value: self.value / other.value, ..self },
        }
    }

    pub fn lower_end(self) -> f64 {
        self.value * (-self.variance.sqrt()).exp()
    }
}
