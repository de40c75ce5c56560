//! `to_char` of a number. It is first spelled plainly, and its characters are then dealt out to the picture's places.

use super::{Picture, Token};
use crate::functions::date_picture::ordinal_suffix;
use crate::{Base, Numeric, Result, Type, Value, float, integer};

const ROMAN_WIDTH: usize = 15;
const ROMAN_NUMERALS: [(i64, &str); 13] = [
    (1000, "M"),
    (900, "CM"),
    (500, "D"),
    (400, "CD"),
    (100, "C"),
    (90, "XC"),
    (50, "L"),
    (40, "XL"),
    (10, "X"),
    (9, "IX"),
    (5, "V"),
    (4, "IV"),
    (1, "I"),
];

/// A number as the picture will show it.
struct Plain {
    /// Without the sign. A number that does not fit is all `#`.
    text: Vec<u8>,
    is_negative: bool,
    /// How many places stay free before it.
    padding: usize,
    /// How many decimals it has, which for a float can be fewer than the picture's.
    decimals: usize,
}

impl Picture {
    pub(super) fn write(&self, value: &Value, ty: Type) -> Result<String> {
        if self.has(Token::Exponent) {
            return self.scientific(value, ty);
        } else if self.is_roman() {
            return self.roman(value);
        }
        let (text, decimals) = self.spelled(value, ty)?;
        let (places, unsigned) = (self.whole + self.shifted, text.trim_start_matches('-'));
        let plain = |digits: &str, padding| Plain {
            text: digits.into(),
            is_negative: text.starts_with('-'),
            padding,
            decimals,
        };
        let number = match places.checked_sub(unsigned.find('.').unwrap_or(unsigned.len())) {
            Some(padding) => plain(unsigned, padding),
            None => plain(&format!("{}.{}", "#".repeat(places), "#".repeat(decimals)), 0),
        };
        Layout::new(self, number).finish()
    }

    /// The number, shifted and rounded, and how many decimals it has.
    fn spelled(&self, value: &Value, ty: Type) -> Result<(String, usize)> {
        let exact = match value {
            Value::Float(number) => {
                let number = number * 10f64.powi(self.shifted as i32);
                let (number, precision) =
                    if ty.base == Base::Float4 { (f64::from(number as f32), 6usize) } else { (number, 15) };
                let fixed = |number: f64, decimals: usize| {
                    if number.is_finite() { format!("{number:.decimals$}") } else { float::format(number, ty) }
                };
                // Digits beyond the type's precision would be noise.
                let decimals = self.fraction.min(precision.saturating_sub(fixed(number.abs(), 0).len()));
                return Ok((fixed(number, decimals), decimals));
            }
            Value::Int(int) => {
                let shifted = 10i64.checked_pow(self.shifted as u32).and_then(|factor| int.checked_mul(factor));
                Numeric::from(integer::checked(shifted, ty)?.int()?)
            }
            _ => value.numeric()?.mul(&format!("1e{}", self.shifted).parse()?)?,
        };
        Ok((exact.round(self.fraction as i64)?.to_string(), self.fraction))
    }

    fn scientific(&self, value: &Value, ty: Type) -> Result<String> {
        let of_float = |number: f64| {
            let text = format!("{number:.*e}", self.fraction.min(u16::MAX.into()));
            text.split_once('e').map(|(digits, exponent)| (digits.to_owned(), exponent.parse().unwrap_or(0)))
        };
        let of_numeric = |number: &Numeric| -> Result<_> {
            let exponent = if number.is_zero() { 0 } else { number.integer_digits() - 1 };
            let digits = number.mul(&format!("1e{}", -exponent).parse()?)?.round(self.fraction as i64)?;
            Ok(number.is_finite().then(|| (digits.to_string(), exponent)))
        };
        let parts = match value {
            Value::Float(number) => of_float(*number),
            Value::Int(int) if ty.base == Base::Int4 => of_float(*int as f64),
            Value::Int(int) => of_numeric(&(*int).into())?,
            _ => of_numeric(value.numeric()?)?,
        };
        Ok(match parts {
            Some((digits, exponent)) => {
                format!("{}{digits}e{exponent:+03}", if digits.starts_with('-') { "" } else { " " })
            }
            None => format!(" {}.{}", "#".repeat(self.whole), "#".repeat(self.fraction + "e+00".len())),
        })
    }

    fn roman(&self, value: &Value) -> Result<String> {
        let number = match value {
            Value::Float(number) => float::to_i64(*number),
            Value::Int(int) => Some(*int),
            _ => value.numeric()?.to_i64(),
        };
        let mut numeral = String::new();
        match number {
            Some(mut rest @ 1..=3999) => {
                for (worth, letters) in ROMAN_NUMERALS {
                    numeral += &letters.repeat((rest / worth) as usize);
                    rest %= worth;
                }
            }
            _ => numeral = "#".repeat(ROMAN_WIDTH),
        }
        let (is_compact, mut out) = (self.has(Token::Compact), String::new());
        let width = if is_compact { 0 } else { ROMAN_WIDTH };
        for token in &self.tokens {
            match token {
                Token::Roman { is_upper: true } => out += &format!("{numeral:>width$}"),
                Token::Roman { .. } => out += &format!("{:>width$}", numeral.to_lowercase()),
                Token::Literal(c) => out.push(*c),
                Token::Currency => out.push(' '),
                Token::Group | Token::Minus | Token::Plus if !is_compact => out.push(' '),
                _ => {}
            }
        }
        Ok(out)
    }
}

/// The state of dealing a number out to a picture.
struct Layout<'p> {
    picture: &'p Picture,
    number: Plain,
    is_compact: bool,
    /// What is still to go right before the first digit that shows, and what goes after the last.
    opening: Option<&'static str>,
    closing: &'static str,
    /// With `FM`: the last character of the number that must show.
    last_shown: Option<usize>,
    /// How many places there are up to the closing sign.
    closing_after: usize,
    places_filled: usize,
    characters_used: usize,
    /// Whether the last place showed a digit, so that a separator may follow.
    is_after_digit: bool,
    /// As in PostgreSQL, a number that runs out of characters, as a float can, ends the text there.
    is_cut_short: bool,
    out: String,
}

impl<'p> Layout<'p> {
    fn new(picture: &'p Picture, number: Plain) -> Layout<'p> {
        let (is_compact, is_negative) = (picture.has(Token::Compact), number.is_negative);
        let (sign, places) = (if is_negative { "-" } else { "+" }, picture.whole + picture.shifted);
        let (opening, closing) = if picture.has_any(&[Token::Minus, Token::FixedSign]) {
            let closing = if is_negative { ">" } else { " " };
            (None, if picture.has(Token::Brackets) { closing } else { "" })
        } else if picture.has(Token::Sign) {
            if picture.sign_after.is_some_and(|digits| digits != places) { (Some(sign), "") } else { (Some(""), sign) }
        } else if picture.has(Token::Brackets) && (is_negative || !is_compact || picture.has(Token::Plus)) {
            if is_negative { (Some("<"), ">") } else { (Some(" "), " ") }
        } else if is_negative {
            (Some("-"), "")
        } else {
            ((!is_compact).then_some(" "), "")
        };
        let point = number.text.iter().position(|byte| *byte == b'.');
        let last_shown = point.filter(|_| is_compact && picture.has(Token::Point)).map(|point| {
            let last_digit = number.text.iter().rposition(|byte| *byte != b'0').unwrap_or(point);
            last_digit.max(picture.zeroes_end.saturating_sub(number.padding).min(number.text.len() - 1))
        });
        let closing_after = places + number.decimals + usize::from(picture.has(Token::Point));
        Layout {
            picture,
            number,
            is_compact,
            opening,
            closing,
            last_shown,
            closing_after,
            places_filled: 0,
            characters_used: 0,
            is_after_digit: false,
            is_cut_short: false,
            out: String::new(),
        }
    }

    fn finish(mut self) -> Result<String> {
        let (picture, is_negative) = (self.picture, self.number.is_negative);
        for &token in &picture.tokens {
            match token {
                _ if self.is_cut_short => break,
                Token::Digit | Token::Zero | Token::Point => self.fill_place(token),
                Token::Group if self.is_after_digit => self.out.push(','),
                Token::Minus | Token::FixedSign if is_negative => self.out.push('-'),
                Token::Plus | Token::FixedSign if !is_negative => self.out.push('+'),
                Token::Group | Token::Minus | Token::Plus => self.blank(),
                // The C locale has no currency symbol.
                Token::Currency => self.out.push(' '),
                Token::Ordinal(spelling) if !is_negative && !picture.has(Token::Point) => self.ordinal(spelling)?,
                Token::Literal(c) => self.out.push(c),
                _ => {}
            }
        }
        Ok(self.out)
    }

    fn blank(&mut self) {
        self.out.extend((!self.is_compact).then_some(' '));
    }

    fn ordinal(&mut self, spelling: &str) -> Result<()> {
        let text = String::from_utf8_lossy(&self.number.text);
        match text[text.len().saturating_sub(2)..].parse() {
            _ if text.starts_with('#') => {}
            Ok(last_digits) => self.out += &ordinal_suffix(last_digits, spelling),
            Err(_) => bail!(INVALID_TEXT_REPRESENTATION, "\"{text}\" is not a number"),
        }
        Ok(())
    }

    fn fill_place(&mut self, token: Token) {
        let (place, next) = (self.places_filled, self.number.text.get(self.characters_used).copied());
        let is_padding = place < self.number.padding;
        let is_zero_filled = self.picture.first_zero.is_some_and(|first| first <= place);
        // The zero of `0.5` shows only if the picture asks for it, or if nothing else would.
        let is_leading_zero = self.picture.first_zero.is_none()
            && self.characters_used == 0
            && next == Some(b'0')
            && self.number.decimals > 0;
        let is_whole = self.last_shown.is_some_and(|last| self.number.text[last] == b'.');
        if (!is_padding || is_zero_filled) && (!is_leading_zero || is_whole) {
            self.out += self.opening.take().unwrap_or("");
        }
        self.is_after_digit = false;
        match next {
            _ if is_padding && is_zero_filled => self.digit(b'0'),
            _ if is_padding => self.blank(),
            Some(b'.') => self.out.push('.'),
            _ if token != Token::Zero && self.last_shown.is_some_and(|last| self.characters_used > last) => {}
            _ if is_leading_zero && is_whole => self.out.push('0'),
            _ if is_leading_zero => self.blank(),
            Some(digit) => self.digit(digit),
            None => self.is_cut_short = true,
        }
        self.places_filled += 1;
        self.characters_used += usize::from(!is_padding && next.is_some());
        if self.places_filled == self.closing_after
            && !self.is_cut_short
            && self.last_shown != Some(self.characters_used)
        {
            self.out += self.closing;
        }
    }

    fn digit(&mut self, digit: u8) {
        self.out.push(digit.into());
        self.is_after_digit = true;
    }
}
