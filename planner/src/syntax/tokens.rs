//! The token stream, checked against the limits.

use minuet_types::{Error, Result, bail, error, heap, interrupt};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::dialect::Postgres;
use super::source::position;
use crate::limits::{MAX_DEPTH, MAX_EXPRESSION_TOKENS, MAX_NESTING};

/// Splitting this much text takes some milliseconds, in library code that cannot be interrupted.
const LONG_SQL_BYTES: usize = 256 << 10;

pub(super) fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    if sql.len() < LONG_SQL_BYTES {
        return tokens_of(sql);
    }
    let sql = sql.to_owned();
    interrupt::detached(move || tokens_of(&sql))
}

fn tokens_of(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let (mut tokens, mut count) = (Vec::new(), 0_usize);
    let watch = |token| {
        count += 1;
        // The list is about to double.
        if count.is_power_of_two()
            && let Err(error) = heap::require(2 * count * size_of::<TokenWithSpan>())
        {
            interrupt::unwind(error);
        }
        token
    };
    let dialect = Postgres::default();
    let mut tokenizer = Tokenizer::new(&dialect, sql);
    interrupt::catching(|| tokenizer.tokenize_with_location_into_buf_with_mapper(&mut tokens, watch))?.map_err(
        |error| {
            // The tokenizer takes every backslash in `U&'…'` for an escape.
            let has_own_escape = sql.to_ascii_lowercase().contains("' uescape");
            if has_own_escape {
                return Error::unsupported("UESCAPE");
            }
            error!(SYNTAX_ERROR, "syntax error: {}", error.message).with_position(position(sql, error.location))
        },
    )?;
    if tokens.windows(3).any(is_unicode_identifier) {
        return Err(Error::unsupported("a name with Unicode escapes"));
    }
    tokens.dedup_by(join_operators);
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    if tokens.iter().any(|token| before_signs(&token.token).is_some()) {
        tokens = tokens.into_iter().flat_map(with_signs_apart).collect();
    }
    check_depth(&tokens)?;
    Ok(tokens)
}

/// An operator is the longest run of its characters, but the tokenizer ends one early if it starts like `*=` or `===`.
fn join_operators(next: &mut TokenWithSpan, previous: &mut TokenWithSpan) -> bool {
    use Token::*;
    if !matches!(previous.token, Mul | Plus | Eq | DoubleEq | CustomBinaryOperator(_))
        || matches!(next.token, Whitespace(_) | Word(_) | Number(..))
    {
        return false;
    }
    let Some(rest) = operator_symbol(&next.token).filter(|rest| !rest.trim_matches(['+', '-']).is_empty()) else {
        return false;
    };
    (previous.token, previous.span.end) = (CustomBinaryOperator(format!("{}{rest}", previous.token)), next.span.end);
    true
}

/// An operator of only the standard's characters cannot end in a sign, so that `x>-1` needs no space. The tokenizer
/// does not know that. This gives the operator and the signs, unless a comment begins among them.
fn before_signs(token: &Token) -> Option<(&str, &str)> {
    let Token::CustomBinaryOperator(symbol) = token else { return None };
    let length = symbol.trim_end_matches(['+', '-']).len().max(1);
    let is_standard = symbol.bytes().all(|byte| b"+-*/<>=".contains(&byte));
    let has_comment = symbol.contains("--") || symbol.contains("/*");
    (is_standard && !has_comment && length < symbol.len()).then(|| symbol.split_at(length))
}

fn with_signs_apart(token: TokenWithSpan) -> Vec<TokenWithSpan> {
    let Some((operator, signs)) = before_signs(&token.token) else { return vec![token] };
    let retokenized = Tokenizer::new(&Postgres::default(), operator).tokenize().unwrap_or_default();
    let Ok([head]) = <[Token; 1]>::try_from(retokenized) else { return vec![token] };
    let signs = signs.chars().map(|sign| (if sign == '+' { Token::Plus } else { Token::Minus }, 1));
    let mut end = token.span.start;
    let place = |(part, length): (Token, usize)| {
        let start = end;
        end.column += length as u64;
        TokenWithSpan::at(part, start, end)
    };
    std::iter::once((head, operator.len())).chain(signs).map(place).collect()
}

/// `U&"…"`, which the tokenizer takes for an operator between two names.
fn is_unicode_identifier(tokens: &[TokenWithSpan]) -> bool {
    matches!(tokens, [u, and, name] if and.token == Token::Ampersand && is_word(&u.token, "u")
        && matches!(&name.token, Token::Word(word) if word.quote_style.is_some()))
}

pub(super) fn is_word(token: &Token, expected: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(expected))
}

/// Whether it is a string or a parameter.
pub(super) fn is_constant(token: &Token) -> bool {
    use Token::*;
    matches!(
        token,
        SingleQuotedString(_)
            | EscapedStringLiteral(_)
            | UnicodeStringLiteral(_)
            | NationalStringLiteral(_)
            | DollarQuotedString(_)
            | SingleQuotedByteStringLiteral(_)
            | HexStringLiteral(_)
            | Placeholder(_)
    )
}

pub(super) fn operator_symbol(token: &Token) -> Option<String> {
    let symbol = token.to_string();
    symbol.bytes().all(|byte| b"+-*/<>=~!@#%^&|`?".contains(&byte)).then_some(symbol)
}

/// The parser builds a chain of operators without recursing, but the tree is as deep as the chain is long.
fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
    let mut enclosing = Vec::new();
    let (mut length, mut set_operations) = (0, 0);
    for token in tokens {
        length += 1;
        match &token.token {
            Token::LParen | Token::LBracket => enclosing.push(length),
            Token::RParen | Token::RBracket => length = enclosing.pop().unwrap_or(0),
            Token::Comma => length = enclosing.last().copied().unwrap_or(0),
            Token::SemiColon => (length, set_operations) = (0, 0),
            Token::Word(word) if matches!(word.keyword, Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT) => {
                set_operations += 1;
            }
            _ => {}
        }
        if enclosing.len() > MAX_NESTING {
            bail!(STATEMENT_TOO_COMPLEX, "statement is nested more than {MAX_NESTING} levels deep");
        }
        if length > MAX_EXPRESSION_TOKENS {
            bail!(STATEMENT_TOO_COMPLEX, "expression is longer than {MAX_EXPRESSION_TOKENS} tokens");
        }
        if set_operations > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "statement has more than {MAX_DEPTH} set operations");
        }
    }
    Ok(())
}
