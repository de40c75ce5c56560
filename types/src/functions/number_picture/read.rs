//! `to_number`. Each place of the picture takes one character of the text, and keeps it if it is part of a number.

use super::{Picture, Token};
use crate::{Error, Numeric, Result};

struct PictureReader<'a> {
    picture: &'a Picture,
    rest: &'a str,
    sign: Option<char>,
    whole: String,
    /// Set once the point has been read.
    fraction: Option<String>,
}

impl Picture {
    pub(super) fn read(&self, text: &str) -> Result<Option<Numeric>> {
        if self.tokens.is_empty() {
            return Ok(None);
        } else if self.is_roman() || self.has(Token::Exponent) {
            return Err(Error::unsupported("reading a number by \"RN\" or \"EEEE\""));
        }
        let mut reader = PictureReader { picture: self, rest: text, sign: None, whole: String::new(), fraction: None };
        self.tokens.iter().for_each(|token| reader.take(*token));
        let fraction = reader.fraction.unwrap_or_default();
        let digits = format!("{}{}.{fraction}", reader.sign.unwrap_or(' '), reader.whole);
        let number: Numeric =
            digits.parse().map_err(|_| Error::invalid_text("numeric", digits.trim_end_matches('.')))?;
        let number = number.constrain((self.whole + self.shifted + fraction.len()) as u32, fraction.len() as i32)?;
        if !self.has(Token::Shift) {
            return Ok(Some(number));
        }
        number.mul(&Numeric::from(10).power(&Numeric::from(-(self.shifted as i64)))?).map(Some)
    }
}

impl PictureReader<'_> {
    fn eat(&mut self, accepts: impl Fn(char) -> bool) -> Option<char> {
        let next = self.rest.chars().next().filter(|c| accepts(*c))?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    fn skip_decoration(&mut self) {
        self.eat(|c| !c.is_ascii_digit() && !".,+-".contains(c));
    }

    fn take(&mut self, token: Token) {
        match token {
            Token::Digit | Token::Zero | Token::Point => self.take_place(token),
            Token::Group if !self.picture.has(Token::Compact) => drop(self.eat(|c| c == ',')),
            Token::Minus => self.take_sign("-"),
            Token::Plus => self.take_sign("+"),
            Token::FixedSign => self.take_sign("+-"),
            Token::Currency => self.skip_decoration(),
            Token::Ordinal(_) if !self.picture.has(Token::Point) => (0..2).for_each(|_| self.skip_decoration()),
            Token::Literal(_) => drop(self.eat(|_| true)),
            _ => {}
        }
    }

    fn take_sign(&mut self, signs: &str) {
        match self.eat(|c| signs.contains(c)) {
            Some(sign) => self.sign = Some(sign),
            None => self.skip_decoration(),
        }
    }

    fn has_digits(&self) -> bool {
        !self.whole.is_empty() || self.fraction.as_ref().is_some_and(|fraction| !fraction.is_empty())
    }

    fn take_place(&mut self, token: Token) {
        let picture = self.picture;
        self.eat(|c| c == ' ');
        if self.sign.is_none() && token != Token::Point && !self.has_digits() {
            let sign = self.eat(|c| c == '+' || c == '-' || c == '<' && picture.has(Token::Brackets));
            self.sign = sign.map(|sign| if sign == '+' { '+' } else { '-' });
        }
        let Some(next) = self.eat(|_| true) else { return };
        let is_kept = next.is_ascii_digit() || next == '.' && self.fraction.is_none() && picture.has(Token::Point);
        match &mut self.fraction {
            _ if !is_kept => {}
            Some(fraction) if fraction.len() == picture.fraction => return,
            Some(fraction) => fraction.push(next),
            None if next == '.' => self.fraction = Some(String::new()),
            None => self.whole.push(next),
        }
        // A sign can follow the last digit of a number that is shorter than its picture.
        if self.sign.is_none() && self.has_digits() {
            let is_sign = |c: char| c == '+' || c == '-';
            if picture.has(Token::Sign) && is_kept {
                self.sign = self.eat(is_sign);
            } else if picture.has_fixed_sign() && is_sign(next) {
                self.sign = Some(next);
            }
        }
    }
}
