//! `to_char` and `to_number`: numbers written and read by a picture such as `FM9,999.00`.

mod read;
mod write;

use super::registry::Registry;
use crate::{Numeric, Result, Type, Value};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("to_char", |int: i32, picture: &str| Picture::parse(picture)?.write(&int.into(), Type::INT4));
    r.scalar("to_char", |int: i64, picture: &str| Picture::parse(picture)?.write(&int.into(), Type::INT8));
    r.scalar("to_char", |x: f32, picture: &str| Picture::parse(picture)?.write(&Value::Float(x.into()), Type::FLOAT4));
    r.scalar("to_char", |x: f64, picture: &str| Picture::parse(picture)?.write(&x.into(), Type::FLOAT8));
    r.scalar("to_char", |x: Numeric, picture: &str| Picture::parse(picture)?.write(&x.into(), Type::NUMERIC));
    r.scalar("to_number", |text: &str, picture: &str| Picture::parse(picture)?.read(text));
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// Blank if it would be a leading zero.
    Digit,
    Zero,
    Point,
    Group,
    Currency,
    /// The sign, next to the number.
    Sign,
    /// A minus or a blank, in place.
    Minus,
    /// A plus or a blank, in place.
    Plus,
    /// The sign, in place.
    FixedSign,
    /// Angle brackets around a negative number.
    Brackets,
    /// Multiplies by ten for each digit after it.
    Shift,
    Exponent,
    /// Drops the padding.
    Compact,
    Roman {
        is_upper: bool,
    },
    Ordinal(&'static str),
    /// PostgreSQL reserves `B`, `C` and `SP`, and does nothing with them.
    Reserved,
    Literal(char),
}

/// Each is written all in upper or all in lower case, and comes before any that is its prefix.
const KEYWORDS: [(&str, Token); 20] = [
    ("9", Token::Digit),
    ("0", Token::Zero),
    (".", Token::Point),
    ("D", Token::Point),
    (",", Token::Group),
    ("G", Token::Group),
    ("L", Token::Currency),
    ("SG", Token::FixedSign),
    ("SP", Token::Reserved),
    ("S", Token::Sign),
    ("MI", Token::Minus),
    ("PL", Token::Plus),
    ("PR", Token::Brackets),
    ("V", Token::Shift),
    ("EEEE", Token::Exponent),
    ("FM", Token::Compact),
    ("RN", Token::Roman { is_upper: true }),
    ("TH", Token::Ordinal("TH")),
    ("B", Token::Reserved),
    ("C", Token::Reserved),
];

#[derive(Default)]
struct Picture {
    tokens: Vec<Token>,
    /// How many digits stand before the point, after it, and after `V`.
    whole: usize,
    fraction: usize,
    shifted: usize,
    /// The first digit before the point that is a `0`, and how many digits there are up to the last `0`.
    first_zero: Option<usize>,
    zeroes_end: usize,
    /// How many digits stand before an `S` that precedes the point.
    sign_after: Option<usize>,
    /// Each kind of keyword that it has.
    kinds: Vec<Token>,
}

impl Picture {
    fn parse(mut rest: &str) -> Result<Picture> {
        let (mut picture, mut is_quoted) = (Picture::default(), false);
        loop {
            if let Some((length, token)) = keyword(rest).filter(|_| !is_quoted) {
                picture.add(token)?;
                rest = &rest[length..];
                continue;
            }
            let mut chars = rest.chars();
            match chars.next() {
                None => return Ok(picture),
                Some('"') => is_quoted = !is_quoted,
                Some('\\') if is_quoted || chars.as_str().starts_with('"') => {
                    picture.tokens.push(Token::Literal(chars.next().unwrap_or('\\')))
                }
                Some(c) => picture.tokens.push(Token::Literal(c)),
            }
            rest = chars.as_str();
        }
    }

    fn has(&self, token: Token) -> bool {
        self.kinds.contains(&token)
    }

    fn has_any(&self, tokens: &[Token]) -> bool {
        tokens.iter().any(|token| self.has(*token))
    }

    fn is_roman(&self) -> bool {
        self.kinds.iter().any(|kind| matches!(kind, Token::Roman { .. }))
    }

    /// Whether it has a place of its own for the sign.
    fn has_fixed_sign(&self) -> bool {
        self.has_any(&[Token::Minus, Token::Plus, Token::FixedSign])
    }

    fn add(&mut self, token: Token) -> Result<()> {
        if let Some(fault) = self.conflict_with(token) {
            bail!(SYNTAX_ERROR, "{fault}");
        }
        let is_fraction = self.has(Token::Point);
        match token {
            Token::Digit if self.has(Token::Shift) => self.shifted += 1,
            Token::Digit | Token::Zero if is_fraction => self.fraction += 1,
            Token::Digit | Token::Zero => self.whole += 1,
            Token::Sign if !is_fraction => self.sign_after = Some(self.whole),
            _ => {}
        }
        if token == Token::Zero {
            self.first_zero = self.first_zero.or((!is_fraction).then(|| self.whole - 1));
            self.zeroes_end = self.whole + self.fraction;
        }
        self.kinds.extend((!self.has(token)).then_some(token));
        self.tokens.push(token);
        Ok(())
    }

    fn conflict_with(&self, token: Token) -> Option<&'static str> {
        use Token::*;
        let has_sign = self.has_fixed_sign() || self.has_any(&[Sign, Brackets]);
        Some(match token {
            _ if self.has(Exponent) => "\"EEEE\" must be the last pattern used",
            Digit if self.has(Brackets) => "\"9\" must be ahead of \"PR\"",
            Zero if self.has(Brackets) => "\"0\" must be ahead of \"PR\"",
            Point if self.has(Point) => "multiple decimal points",
            Point if self.has(Shift) => "cannot use \"V\" and decimal point together",
            Shift if self.has(Point) => "cannot use \"V\" and decimal point together",
            Sign if self.has(Sign) => "cannot use \"S\" twice",
            Sign if has_sign => "cannot use \"S\" and \"PL\"/\"MI\"/\"SG\"/\"PR\" together",
            Minus | Plus | FixedSign if self.has(Sign) => "cannot use \"S\" and \"PL\"/\"MI\"/\"SG\"/\"PR\" together",
            Brackets if self.has(Sign) || self.has_fixed_sign() => {
                "cannot use \"PR\" and \"S\"/\"PL\"/\"MI\"/\"SG\" together"
            }
            Exponent if has_sign || self.is_roman() || self.has_any(&[Compact, Shift]) => {
                "\"EEEE\" is incompatible with other formats"
            }
            _ => return None,
        })
    }
}

/// The keyword that the text starts with, and its length.
fn keyword(text: &str) -> Option<(usize, Token)> {
    KEYWORDS.into_iter().find_map(|(spelling, token)| {
        let written = text.get(..spelling.len()).filter(|written| written.eq_ignore_ascii_case(spelling))?;
        let token = match token {
            _ if written == spelling => token,
            _ if written.contains(char::is_uppercase) => return None,
            Token::Roman { .. } => Token::Roman { is_upper: false },
            Token::Ordinal(_) => Token::Ordinal("th"),
            _ => token,
        };
        Some((spelling.len(), token))
    })
}
