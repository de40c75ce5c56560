//! Variance, covariance and linear regression.

use crate::functions::registry::Registry;
use crate::{Accumulator, Body, Call, Numeric, Result, Value};

const EXACT: &str = "int2 -> numeric | int4 -> numeric | int8 -> numeric | numeric -> numeric";
const FLOAT: &str = "float4 -> float8 | float8 -> float8";
const PAIR: &str = "float8 float8 -> float8";

pub fn declare(r: &mut Registry) {
    r.add("var_pop", EXACT, Body::Aggregate(|_| exact(|s| s.variance(0))));
    r.add("var_samp variance", EXACT, Body::Aggregate(|_| exact(|s| s.variance(1))));
    r.add("stddev_pop", EXACT, Body::Aggregate(|_| exact(|s| s.deviation(0))));
    r.add("stddev_samp stddev", EXACT, Body::Aggregate(|_| exact(|s| s.deviation(1))));

    r.add("var_pop", FLOAT, Body::Aggregate(|_| moments(|m| ratio(m.xx, m.n))));
    r.add("var_samp variance", FLOAT, Body::Aggregate(|_| moments(|m| ratio(m.xx, m.n - 1.0))));
    r.add("stddev_pop", FLOAT, Body::Aggregate(|_| moments(|m| ratio(m.xx, m.n).map(f64::sqrt))));
    r.add("stddev_samp stddev", FLOAT, Body::Aggregate(|_| moments(|m| ratio(m.xx, m.n - 1.0).map(f64::sqrt))));

    r.add("covar_pop", PAIR, Body::Aggregate(|_| moments(|m| ratio(m.xy, m.n))));
    r.add("covar_samp", PAIR, Body::Aggregate(|_| moments(|m| ratio(m.xy, m.n - 1.0))));
    r.add("corr", PAIR, Body::Aggregate(|_| moments(|m| ratio(m.xy, (m.xx * m.yy).sqrt()))));
    r.add("regr_avgx", PAIR, Body::Aggregate(|_| moments(|m| ratio(m.x, m.n))));
    r.add("regr_avgy", PAIR, Body::Aggregate(|_| moments(|m| ratio(m.y, m.n))));
    r.add("regr_sxx", PAIR, Body::Aggregate(|_| moments(|m| Some(m.xx))));
    r.add("regr_syy", PAIR, Body::Aggregate(|_| moments(|m| Some(m.yy))));
    r.add("regr_sxy", PAIR, Body::Aggregate(|_| moments(|m| Some(m.xy))));
    r.add("regr_slope", PAIR, Body::Aggregate(|_| moments(|m| ratio(m.xy, m.xx))));
    r.add("regr_intercept", PAIR, Body::Aggregate(|_| moments(|m| ratio(m.y - ratio(m.x * m.xy, m.xx)?, m.n))));
    r.add(
        "regr_r2",
        PAIR,
        Body::Aggregate(|_| moments(|m| ratio(m.xy * m.xy, m.xx * m.yy).or((m.xx != 0.0).then_some(1.0)))),
    );
}

/// Exact sums, so the textbook formula loses nothing.
struct Exact {
    count: i64,
    sum: Numeric,
    squares: Numeric,
    finish: fn(&Exact) -> Result<Option<Numeric>>,
}

fn exact(finish: fn(&Exact) -> Result<Option<Numeric>>) -> Box<dyn Accumulator> {
    Box::new(Exact { count: 0, sum: Numeric::ZERO, squares: Numeric::ZERO, finish })
}

impl Exact {
    /// `lost_degrees` is 1 for a sample and 0 for a population.
    fn variance(&self, lost_degrees: i64) -> Result<Option<Numeric>> {
        if self.count <= lost_degrees {
            return Ok(None);
        }
        let count = Numeric::from(self.count);
        let spread = count.mul(&self.squares)?.sub(&self.sum.mul(&self.sum)?)?;
        Ok(Some(if spread.is_zero() {
            Numeric::ZERO
        } else {
            spread.div(&count.mul(&(self.count - lost_degrees).into())?)?
        }))
    }

    fn deviation(&self, lost_degrees: i64) -> Result<Option<Numeric>> {
        self.variance(lost_degrees)?.map(|variance| variance.sqrt_to(variance.scale())).transpose()
    }
}

impl Accumulator for Exact {
    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        let x = args[0].as_int().map_or_else(|| args[0].numeric().cloned(), |int| Ok(int.into()))?;
        self.count += 1;
        self.sum = self.sum.add(&x)?;
        self.squares = self.squares.add(&x.mul(&x)?)?;
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        Ok((self.finish)(self)?.into())
    }

    fn state(&self) -> Option<Vec<Value>> {
        Some(vec![self.count.into(), self.sum.clone().into(), self.squares.clone().into()])
    }

    fn merge(&mut self, _: &Call, state: &[Value]) -> Result<()> {
        self.count += state[0].int()?;
        self.sum = self.sum.add(state[1].numeric()?)?;
        self.squares = self.squares.add(state[2].numeric()?)?;
        Ok(())
    }
}

/// The sums of `x` and `y`, and of the products of their deviations from the mean. The products are updated row by row
/// (Youngs and Cramer's method), because subtracting two large sums of floats cancels most digits.
struct Moments {
    n: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
    finish: fn(&Moments) -> Option<f64>,
}

fn moments(finish: fn(&Moments) -> Option<f64>) -> Box<dyn Accumulator> {
    Box::new(Moments { n: 0.0, x: 0.0, y: 0.0, xx: 0.0, yy: 0.0, xy: 0.0, finish })
}

fn ratio(dividend: f64, divisor: f64) -> Option<f64> {
    (divisor != 0.0).then(|| dividend / divisor)
}

impl Moments {
    fn is_finite(&self) -> bool {
        [self.x, self.y, self.xx, self.yy, self.xy].iter().all(|sum| sum.is_finite())
    }
}

impl Accumulator for Moments {
    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        let (y, x) = (args[0].float()?, args[args.len() - 1].float()?);
        let was_finite = self.is_finite();
        self.n += 1.0;
        self.x += x;
        self.y += y;
        let (dx, dy, weight) = (x * self.n - self.x, y * self.n - self.y, (self.n * (self.n - 1.0)).max(1.0));
        // PostgreSQL divides for one variable and multiplies by the reciprocal for two, which shows in the last digit.
        self.xx += if args.len() == 1 { dx * dx / weight } else { dx * dx * weight.recip() };
        self.yy += dy * dy * weight.recip();
        self.xy += dx * dy * weight.recip();
        if was_finite && x.is_finite() && y.is_finite() && !self.is_finite() {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
        }
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        Ok((self.finish)(self).filter(|_| self.n > 0.0).into())
    }

    fn state(&self) -> Option<Vec<Value>> {
        Some([self.n, self.x, self.y, self.xx, self.yy, self.xy].map(Value::Float).into())
    }

    /// Each product also gains that of the distances between the two parts' means.
    fn merge(&mut self, _: &Call, state: &[Value]) -> Result<()> {
        let [n, x, y, xx, yy, xy] = std::array::from_fn(|index| state[index].float());
        let other = Moments { n: n?, x: x?, y: y?, xx: xx?, yy: yy?, xy: xy?, finish: self.finish };
        if self.n == 0.0 {
            *self = other;
            return Ok(());
        } else if other.n == 0.0 {
            return Ok(());
        }
        let (were_finite, weight) = (self.is_finite() && other.is_finite(), self.n * other.n / (self.n + other.n));
        let (dx, dy) = (self.x / self.n - other.x / other.n, self.y / self.n - other.y / other.n);
        self.xx += other.xx + dx * dx * weight;
        self.yy += other.yy + dy * dy * weight;
        self.xy += other.xy + dx * dy * weight;
        (self.n, self.x, self.y) = (self.n + other.n, self.x + other.x, self.y + other.y);
        if were_finite && !self.is_finite() {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
        }
        Ok(())
    }
}
