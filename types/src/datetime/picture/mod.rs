//! Pictures such as `YYYY-MM-DD`, by which dates and times are written and read.

mod reading;

pub use self::reading::{read, read_strictly};

/// Each comes before any that is its prefix.
const FIELDS: &str = "HH24 HH12 HH MI SSSSS SSSS SS MS US FF1 FF2 FF3 FF4 FF5 FF6 AM PM A.M. P.M. Y,YYY YYYY YYY YY Y \
    IYYY IYY IY IW IDDD ID I BC AD B.C. A.D. MONTH MON MM RM DAY DY DDD DD D WW W CC J Q TZH TZM TZ OF";
pub const ROMAN_MONTHS: [&str; 12] = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"];

pub enum Token<'a> {
    Literal(char),
    /// `FX`: on input, each literal that follows stands for exactly one character.
    Exact,
    /// `spelling` and `suffix` are as written, since their case is that of the output.
    Field {
        name: &'static str,
        spelling: &'a str,
        is_padded: bool,
        suffix: Option<&'a str>,
    },
}

/// Takes a prefix in any case.
fn eat<'a>(rest: &mut &'a str, prefix: &str) -> Option<&'a str> {
    let (head, tail) = rest.split_at_checked(prefix.len()).filter(|(head, _)| head.eq_ignore_ascii_case(prefix))?;
    *rest = tail;
    Some(head)
}

/// Takes a keyword, which is all in upper or all in lower case. The names of months and days can be capitalised too.
fn eat_keyword<'a>(rest: &mut &'a str, keyword: &str) -> Option<&'a str> {
    let (initial, others) = rest.get(..keyword.len())?.split_at_checked(1)?;
    let may_be_mixed = matches!(keyword, "MONTH" | "MON" | "DAY" | "DY") && initial == &keyword[..1];
    let is_lower = !others.contains(char::is_uppercase) && (may_be_mixed || !initial.contains(char::is_uppercase));
    if is_lower || rest.starts_with(keyword) { eat(rest, keyword) } else { None }
}

pub fn tokens(mut rest: &str) -> Vec<Token<'_>> {
    let (mut tokens, mut is_quoted) = (Vec::new(), false);
    loop {
        if !is_quoted {
            let is_padded = eat_keyword(&mut rest, "FM").or_else(|| eat_keyword(&mut rest, "TM")).is_none();
            if eat_keyword(&mut rest, "FX").is_some() {
                tokens.push(Token::Exact);
                continue;
            }
            if let Some((name, spelling)) =
                FIELDS.split(' ').find_map(|name| Some((name, eat_keyword(&mut rest, name)?)))
            {
                let suffix = eat_keyword(&mut rest, "TH");
                // PostgreSQL reserves the suffix `SP`, and does nothing with it.
                rest = rest.strip_prefix("SP").filter(|_| suffix.is_none()).unwrap_or(rest);
                tokens.push(Token::Field { name, spelling, is_padded, suffix });
                continue;
            }
        }
        let mut chars = rest.chars();
        match chars.next() {
            None => return tokens,
            Some('"') => is_quoted = !is_quoted,
            Some('\\') if is_quoted || chars.as_str().starts_with('"') => {
                tokens.extend(chars.next().map(Token::Literal))
            }
            Some(c) => tokens.push(Token::Literal(c)),
        }
        rest = chars.as_str();
    }
}

pub fn fraction_digits(field: &str) -> Option<u32> {
    match field {
        "MS" => Some(3),
        "US" => Some(6),
        _ => field.strip_prefix("FF")?.parse().ok(),
    }
}
