//! Numbers with a currency or a percent sign. Reading one drops the unit, so it is done only for a column that the user
//! has declared a number.

use std::borrow::Cow;

use minuet_types::Result;

use crate::input::{Audience, Line};
use crate::spelling::{DecimalMark, Example, Kind, choose_between, number};

const SIGNS: [char; 5] = ['-', '\u{2212}', '+', '(', ')'];
/// Other letters may be a multiplier, as in 5k or $5M, and so are never dropped.
const CURRENCY_WORDS: &str = "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY \
    KRW MXN MYR NGN NOK NZD PHP PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR \
    Fr. Ft Kč kr kr. lei Rp Rs Rs. zł руб. 円 元";
const PERCENT: &str = "%";
/// A column that is not declared a number is no longer looked at after this many misfits more than fits.
const PATIENCE: u64 = 20;

/// What a column's values say about reading them as amounts.
pub struct Amounts {
    is_declared: bool,
    readings: Vec<Reading>,
    /// Whether the server reads every value as it is.
    are_plain: bool,
    fits: u64,
    misfits: u64,
    first_with_unit: Option<(String, Example)>,
    first_with_other_unit: Option<Example>,
    first_without_unit: Option<Example>,
    /// The first value that the two decimal marks read differently.
    first_dispute: Option<Example>,
}

struct Reading {
    mark: DecimalMark,
    fits: u64,
    first_misfit: Option<Example>,
}

impl Amounts {
    pub fn new(mark: Option<DecimalMark>, is_declared: bool) -> Amounts {
        let marks = mark.map_or(vec![DecimalMark::Point, DecimalMark::Comma], |mark| vec![mark]);
        let (first_with_unit, first_with_other_unit, first_without_unit, first_dispute) = Default::default();
        Amounts {
            is_declared,
            readings: marks.into_iter().map(|mark| Reading { mark, fits: 0, first_misfit: None }).collect(),
            are_plain: mark != Some(DecimalMark::Comma),
            fits: 0,
            misfits: 0,
            first_with_unit,
            first_with_other_unit,
            first_without_unit,
            first_dispute,
        }
    }

    pub fn add(&mut self, line: Line<'_>, text: &str) {
        if !self.is_declared && self.misfits > self.fits + PATIENCE {
            return;
        }
        self.are_plain &= text.parse::<f64>().is_ok();
        let (example, split) = (|| Example::new(line, text), split_unit(text));
        let mut first_value = None;
        for reading in &mut self.readings {
            let Some(value) = split.as_ref().and_then(|(_, bare)| read_bare(bare, reading.mark)) else {
                reading.first_misfit.get_or_insert_with(example);
                continue;
            };
            reading.fits += 1;
            if *first_value.get_or_insert_with(|| value.clone()) != value {
                self.first_dispute.get_or_insert_with(example);
            }
        }
        let Some((unit, _)) = split.as_ref().filter(|_| first_value.is_some()) else {
            self.misfits += 1;
            return;
        };
        self.fits += 1;
        if unit.is_empty() {
            self.first_without_unit.get_or_insert_with(example);
        } else if self.first_with_unit.get_or_insert_with(|| (unit.clone(), example())).0 != *unit {
            self.first_with_other_unit.get_or_insert_with(example);
        }
    }

    /// For a column that stays text. Returns whether there was anything to say.
    pub fn remark_on_text(&self, column: &str, audience: &dyn Audience) -> bool {
        let Some((_, Example { value, .. })) = self.first_with_unit.as_ref().filter(|_| self.fits > self.misfits)
        else {
            return false;
        };
        let option = audience.option("type", &format!("{column}=numeric"));
        audience.remark(format!(
            "Column {column} is text, as it has amounts like \"{value}\". {option} reads them as numbers."
        ));
        true
    }

    /// How to read a column that is declared a number.
    pub fn verdict(&self, column: &str, audience: &dyn Audience) -> Result<Kind> {
        let likeliest = self.readings.iter().rev().max_by_key(|reading| reading.fits);
        // Otherwise the server reads them as they are, or says which it cannot.
        let Some(Reading { mark, first_misfit, .. }) = likeliest.filter(|_| !self.are_plain && self.fits > 0) else {
            return Ok(Kind::PlainNumber);
        };
        if let Some(misfit) = first_misfit {
            return Err(misfit.error(column, "is no number, or is written unlike the others"));
        } else if let Some(disputed) = &self.first_dispute
            && self.readings.iter().all(|reading| reading.first_misfit.is_none())
        {
            return Err(disputed
                .error(column, "may have a decimal mark or a thousands separator")
                .with_hint(choose_between(audience, "decimal-mark", ["point", "comma"])));
        }
        if let Some((unit, first)) = &self.first_with_unit {
            // Beside 50%, 0.5 could be the same or a hundredth of it.
            let bare = self.first_without_unit.as_ref().filter(|_| unit == PERCENT);
            if let Some(other) = self.first_with_other_unit.as_ref().or(bare) {
                return Err(other
                    .error(column, format_args!("has another unit than \"{}\"", first.value))
                    .with_hint("As numbers they could not be told apart. Read the column as text."));
            }
            audience.remark(format!("Column {column} is read without its unit, {unit}."));
        }
        Ok(Kind::Amount(*mark))
    }
}

/// The number, in the server's spelling.
pub fn read(text: &str, mark: DecimalMark) -> Option<Cow<'_, str>> {
    Some(read_bare(&split_unit(text)?.1, mark)?.into_owned().into())
}

fn read_bare(bare: &str, mark: DecimalMark) -> Option<Cow<'_, str>> {
    let is_integer = bare.bytes().all(|byte| byte.is_ascii_digit());
    if is_integer { Some(bare.into()) } else { number(bare, mark) }
}

/// The unit, which may be empty, and the number with its sign.
fn split_unit(text: &str) -> Option<(String, Cow<'_, str>)> {
    let is_digit = |c: char| c.is_ascii_digit();
    let (mut start, end) = (text.find(is_digit)?, text.rfind(is_digit)? + 1);
    if (start, end) == (0, text.len()) {
        return Some((String::new(), text.into()));
    }
    // The point of $.50 belongs to the number, and that of Fr.50 to the unit.
    if let Some(before) = text[..start].strip_suffix(['.', ','])
        && !before.ends_with(char::is_alphabetic)
    {
        start -= 1;
    }
    let [(signs_before, unit_before), (signs_after, unit_after)] = [&text[..start], &text[end..]]
        .map(|affix| affix.chars().filter(|c| !c.is_whitespace()).partition::<String, _>(|c| SIGNS.contains(c)));
    let signs_before = signs_before.strip_prefix('+').unwrap_or(&signs_before);
    let bare = format!("{signs_before}{}{signs_after}", &text[start..end]);
    (is_unit(&unit_before) && is_unit(&unit_after)).then(|| (unit_before + &unit_after, bare.into()))
}

fn is_unit(text: &str) -> bool {
    let is_symbol = |c| matches!(c, '$' | '£' | '¥' | '฿' | '￥' | '\u{20a0}'..='\u{20bf}');
    // As in $, US$ and R$.
    let country = text.strip_suffix(is_symbol).filter(|letters| letters.is_empty() || text.ends_with('$'));
    text.is_empty()
        || text == PERCENT
        || country.is_some_and(|letters| {
            ["", "A", "AU", "C", "CA", "HK", "MX", "NT", "NZ", "R", "S", "US"].contains(&letters)
        })
        || CURRENCY_WORDS.split(' ').any(|word| word == text)
}
