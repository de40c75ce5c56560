//! Settling a column's type from all of its values.

use minuet_types::Result;

use super::Options;
use crate::amount::Amounts;
use crate::columns::{Category, Target};
use crate::input::{Audience, Line};
use crate::spelling::{DateOrder, DecimalMark, Example, Kind, choose_between};

/// A few values that do not fit a type are mistakes. More make the column text.
const MAX_STRAYS: u64 = 2;
const VALUES_PER_FURTHER_STRAY: u64 = 100;
/// A reading is given up after this many misfits more than fits.
const PATIENCE: u64 = 20;

pub struct Evidence<'o> {
    options: &'o Options,
    decimal_mark: Option<DecimalMark>,
    /// What the column's type is, if the user or the table has settled it.
    category: Option<Category>,
    amounts: Amounts,
    /// From the narrowest to the widest.
    readings: Vec<Reading>,
    has_values: bool,
}

struct Reading {
    kind: Kind,
    fits: u64,
    misfits: u64,
    first_misfit: Option<Example>,
    /// The first value that it reads otherwise than the reading before it does.
    first_dispute: Option<Example>,
}

impl<'o> Evidence<'o> {
    pub fn new(options: &'o Options, decimal_mark: Option<DecimalMark>, target: &Target) -> Evidence<'o> {
        let (category, is_open) =
            (target.category, target.declared_type.is_none() && target.category != Some(Category::Text));
        let marks = decimal_mark.map_or(vec![DecimalMark::Point, DecimalMark::Comma], |mark| vec![mark]);
        let orders = options.date_order.map_or(vec![DateOrder::Dmy, DateOrder::Mdy], |order| vec![order]);
        let numbers =
            [Kind::Integer, Kind::Numeric, Kind::Float].into_iter().flat_map(|kind| marks.iter().copied().map(kind));
        let moments = [Kind::Date, Kind::Timestamp, Kind::Timestamptz]
            .into_iter()
            .flat_map(|kind| orders.iter().copied().map(kind));
        let kinds =
            [Kind::Boolean, Kind::Time, Kind::Uuid].into_iter().chain(numbers).chain(moments).filter(|_| is_open);
        let reading = |kind| Reading { kind, fits: 0, misfits: 0, first_misfit: None, first_dispute: None };
        let amounts = Amounts::new(decimal_mark, category == Some(Category::Number));
        Evidence { options, decimal_mark, category, amounts, readings: kinds.map(reading).collect(), has_values: false }
    }

    pub fn is_blank(&self) -> bool {
        !self.has_values
    }

    pub fn add(&mut self, line: Line<'_>, cell: &str) {
        self.has_values |= !cell.trim().is_empty();
        if self.options.is_null(cell, Kind::Boolean) {
            return;
        }
        if matches!(self.category, None | Some(Category::Number)) {
            self.amounts.add(line, cell.trim());
        }
        let (example, mut before) = (|| Example::new(line, cell.trim()), None);
        for reading in &mut self.readings {
            let value = reading.kind.read(cell.trim());
            match &value {
                None => {
                    reading.misfits += 1;
                    reading.first_misfit.get_or_insert_with(example);
                }
                Some(value) => {
                    reading.fits += 1;
                    if before.as_ref().is_some_and(|before| before != value) {
                        reading.first_dispute.get_or_insert_with(example);
                    }
                }
            }
            before = value;
        }
        self.readings.retain(|reading| reading.misfits <= reading.fits + PATIENCE);
    }

    /// Also tells the user why a column is text, if it looks like something else.
    pub fn verdict(&self, column: &str, separator: u8, audience: &dyn Audience) -> Result<Kind> {
        let best = self.readings.iter().filter(|each| each.fits > 0).min_by_key(|each| each.misfits);
        let is_number = best.is_some_and(|best| best.misfits == 0 && best.kind.is_number());
        if self.category == Some(Category::Number) && !is_number {
            return self.amounts.verdict(column, audience);
        }
        let Some(best) = best.filter(|best| best.misfits < best.fits) else {
            self.amounts.remark_on_text(column, audience);
            return Ok(Kind::Text);
        };
        if let Some(misfit) = &best.first_misfit {
            let ty = best.kind.sql_type();
            if best.misfits <= MAX_STRAYS + best.fits / VALUES_PER_FURTHER_STRAY {
                return Err(misfit
                    .error(column, format_args!("is no {ty}, though nearly all of the column is"))
                    .with_hint(format!(
                        "Correct it or remove its line, mark it as missing with {}, or pass {}.",
                        audience.option("null", ""),
                        audience.option("type", &format!("{column}=text"))
                    )));
            } else if self.category.is_none() && !self.amounts.remark_on_text(column, audience) {
                let Example { line, value } = misfit;
                audience.remark(format!("Column {column} is text, though most of it is {ty}: {line} has \"{value}\"."));
            }
            return Ok(Kind::Text);
        }
        let rival = self
            .readings
            .iter()
            .find(|each| each.misfits == 0 && each.kind != best.kind && each.kind.sql_type() == best.kind.sql_type());
        let by_comma =
            self.readings.iter().find(|each| each.misfits == 0 && each.kind == Kind::Numeric(DecimalMark::Comma));
        match best.kind {
            Kind::Date(_) | Kind::Timestamp(_) | Kind::Timestamptz(_) => {
                match rival.and_then(|rival| rival.first_dispute.as_ref()) {
                    Some(disputed) => Err(disputed
                        .error(column, "may have its day or its month first")
                        .with_hint(choose_between(audience, "date-order", ["dmy", "mdy"]))),
                    None => Ok(best.kind),
                }
            }
            // Only a file that parts its values by semicolons is likely to mean a thousand by 1.000.
            Kind::Integer(DecimalMark::Comma)
                if separator != b';' && self.decimal_mark.is_none() && self.fits(Kind::Numeric(DecimalMark::Point)) =>
            {
                Ok(Kind::Numeric(DecimalMark::Point))
            }
            Kind::Integer(_) => match by_comma.and_then(|rival| rival.first_dispute.as_ref()) {
                Some(disputed) if self.fits(Kind::Numeric(DecimalMark::Point)) && self.decimal_mark.is_none() => {
                    Err(disputed
                        .error(column, "may have a decimal mark or a thousands separator")
                        .with_hint(choose_between(audience, "decimal-mark", ["point", "comma"])))
                }
                _ => Ok(best.kind),
            },
            kind => Ok(kind),
        }
    }

    fn fits(&self, kind: Kind) -> bool {
        self.readings.iter().any(|each| each.kind == kind && each.misfits == 0)
    }
}
