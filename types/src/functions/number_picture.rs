//! `to_char` and `to_number`: numbers written and read by a picture such as `FM9,999.00`.

use super::date_picture::ordinal_suffix;
use super::registry::Registry;
use crate::{Coercion, Error, Numeric, Result, Type, Value, cast};

pub(super) fn declare(r: &mut Registry) {
    for ty in ["int4", "int8", "float4", "float8", "numeric"] {
        r.scalar("to_char", &format!("{ty} text -> text"), |c, a| {
            let number = cast(a[0].clone(), c.types[0], Type::NUMERIC, Coercion::Explicit, c.env)?;
            Ok(Picture::parse(a[1].str()?)?.write(number.numeric()?)?.into())
        });
    }
    r.scalar("to_number", "text text -> numeric", |_, a| Picture::parse(a[1].str()?)?.read(a[0].str()?));
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// `9`: blank if it would be a leading zero.
    Digit,
    Zero,
    Point,
    Group,
    /// `S`: the sign, next to the number.
    Sign,
    /// `MI`: a minus or a blank, in place.
    Minus,
    /// `SG`: the sign, in place.
    FixedSign,
    /// `PR`: angle brackets around a negative number.
    Brackets,
    Ordinal(&'static str),
    Literal(char),
}

struct Picture {
    tokens: Vec<Token>,
    /// `FM`: without padding.
    is_compact: bool,
}

fn unsupported(pattern: &str) -> Error {
    Error::unsupported(format_args!("\"{pattern}\" in a number format"))
}

impl Picture {
    fn parse(text: &str) -> Result<Picture> {
        let (mut tokens, mut is_compact, mut chars) = (Vec::new(), false, text.chars().peekable());
        while let Some(c) = chars.next() {
            let mut then = |letter: char| chars.next_if(|next| next.eq_ignore_ascii_case(&letter)).is_some();
            let token = match c.to_ascii_uppercase() {
                'F' if then('M') => {
                    is_compact = true;
                    continue;
                }
                'M' if then('I') => Token::Minus,
                'S' if then('G') => Token::FixedSign,
                'P' if then('R') => Token::Brackets,
                'T' if then('H') => Token::Ordinal(if c == 'T' { "TH" } else { "th" }),
                'R' if then('N') => return Err(unsupported("RN")),
                'E' if then('E') => return Err(unsupported("EEEE")),
                'P' if then('L') => return Err(unsupported("PL")),
                'V' => return Err(unsupported("V")),
                '"' => {
                    tokens.extend(chars.by_ref().take_while(|&c| c != '"').map(Token::Literal));
                    continue;
                }
                '9' => Token::Digit,
                '0' => Token::Zero,
                '.' | 'D' if tokens.contains(&Token::Point) => bail!(SYNTAX_ERROR, "multiple decimal points"),
                '.' | 'D' => Token::Point,
                ',' | 'G' => Token::Group,
                'S' => Token::Sign,
                // The C locale's currency symbol.
                'L' => Token::Literal(' '),
                _ => Token::Literal(c),
            };
            tokens.push(token);
        }
        Ok(Picture { tokens, is_compact })
    }

    /// The digit positions before and after the point.
    fn places(&self) -> [Vec<Token>; 2] {
        let mut sides = self.tokens.split(|&token| token == Token::Point);
        [(); 2].map(|()| sides.next().unwrap_or(&[]).iter().copied().filter(|token| token.is_digit()).collect())
    }

    /// What each digit position shows; `None` for a blank.
    fn digits(&self, number: &Numeric) -> Vec<Option<char>> {
        let ([before, after], text) = (self.places(), number.abs().to_string());
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let whole = if whole == "0" && !after.is_empty() { "" } else { whole };
        if whole.len() > before.len() || !number.is_finite() {
            return vec![Some('#'); before.len() + after.len()];
        }
        let first_zero = before.iter().position(|&token| token == Token::Zero).unwrap_or(usize::MAX);
        let padding = (0..before.len() - whole.len()).map(|i| (i >= first_zero).then_some('0'));
        let required = after.iter().rposition(|&token| token == Token::Zero).map_or(0, |at| at + 1);
        let shown = if self.is_compact { fraction.trim_end_matches('0').len().max(required) } else { fraction.len() };
        let mut digits: Vec<_> = padding.chain(whole.chars().chain(fraction.chars().take(shown)).map(Some)).collect();
        if let Some(last) = digits.last_mut() {
            last.get_or_insert('0');
        }
        digits
    }

    fn write(&self, number: &Numeric) -> Result<String> {
        let number = number.round(self.places()[1].len() as i64)?;
        let has = |token| self.tokens.contains(&token);
        let (is_negative, blank) = (number.signum() < 0, if self.is_compact { "" } else { " " });
        let (sign, signed) = if is_negative { ("-", "-") } else { (blank, "+") };
        let last_digit = self.tokens.iter().rposition(|token| token.is_digit()).unwrap_or(0);
        let sign_leads = self.tokens[..last_digit].contains(&Token::Sign);
        // This goes right before the first digit shown.
        let mut prefix = Some(match () {
            () if sign_leads => signed,
            () if has(Token::Sign) || has(Token::Minus) || has(Token::FixedSign) => "",
            () if has(Token::Brackets) && is_negative => "<",
            () => sign,
        });
        let (mut out, mut digits) = (String::new(), self.digits(&number).into_iter());
        for &token in &self.tokens {
            let shown = if token.is_digit() { digits.next().flatten() } else { (token == Token::Point).then_some('.') };
            match (token, shown) {
                (_, Some(c)) => out.extend(prefix.take().unwrap_or("").chars().chain([c])),
                (Token::Group, _) if prefix.is_none() => out.push(','),
                (Token::Sign, _) if sign_leads => {}
                (Token::Sign | Token::FixedSign, _) => out += signed,
                (Token::Minus, _) => out += sign,
                (Token::Brackets, _) if is_negative => out.push('>'),
                (Token::Ordinal(spelling), _) => {
                    let whole = number.to_i64().filter(|_| !is_negative && !has(Token::Point));
                    out.extend(whole.map(|whole| ordinal_suffix(whole, spelling)));
                }
                (Token::Literal(c), _) => out.push(c),
                _ => out += blank,
            }
        }
        Ok(out)
    }

    /// Takes as many digits as the picture has positions for, and passes over everything else.
    fn read(&self, text: &str) -> Result<Value> {
        if self.tokens.is_empty() {
            return Ok(Value::Null);
        }
        let [before, after] = self.places();
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let digits = |text: &str, most| text.chars().filter(char::is_ascii_digit).take(most).collect::<String>();
        let sign = if text.contains(['-', '<']) { "-" } else { "" };
        let number = format!("{sign}{}.{}", digits(whole, before.len()), digits(fraction, after.len()));
        Ok(number.parse::<Numeric>().map_err(|_| Error::invalid_text("numeric", text))?.into())
    }
}

impl Token {
    fn is_digit(self) -> bool {
        matches!(self, Token::Digit | Token::Zero)
    }
}
