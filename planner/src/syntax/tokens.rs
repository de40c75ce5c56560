//! The token stream, checked against the limits and with AS OF put in a form that sqlparser takes.
//!
//! `t AS OF SNAPSHOT q3` becomes the call `t("\0snapshot", q3)`. No client can write that name: the protocol ends a
//! string at the first zero byte.

use minuet_types::{Error, Result, bail};
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::dialect::Postgres;
use super::source::parser_error;
use crate::limits::{MAX_DEPTH, MAX_EXPRESSION_TOKENS, MAX_NESTING};

pub const AS_OF_SNAPSHOT: &str = "\0snapshot";
pub const AS_OF_TIMESTAMP: &str = "\0timestamp";

pub(super) fn parser(tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    Parser::new(&Postgres).with_recursion_limit(MAX_NESTING).with_tokens_with_locations(tokens)
}

pub(super) fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let tokens = Tokenizer::new(&Postgres, sql).tokenize_with_location();
    let mut tokens = tokens.map_err(|error| parser_error(sql, error.into()))?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    check_depth(&tokens)?;
    check_supported(&tokens)?;
    super::conflict::rewrite(sql, &mut tokens);
    rewrite_as_of(sql, super::respell::respell(tokens))
}

pub(super) fn is_word(token: &Token, expected: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(expected))
}

/// PostgreSQL's phrases that sqlparser would call a syntax error.
fn check_supported(tokens: &[TokenWithSpan]) -> Result<()> {
    const PHRASES: [&[&str]; 4] =
        [&["exclude", "current", "row"], &["exclude", "ties"], &["from", "rows", "from"], &["group", "by", "distinct"]];
    let is_present = |phrase: &&[&str]| {
        tokens.windows(phrase.len()).any(|run| run.iter().zip(*phrase).all(|(token, word)| is_word(&token.token, word)))
    };
    PHRASES
        .into_iter()
        .find(is_present)
        .map_or(Ok(()), |phrase| Err(Error::unsupported(phrase.join(" ").to_uppercase())))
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

fn rewrite_as_of(sql: &str, tokens: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
    const FORMS: [(&[&str], &str); 3] = [
        (&["as", "of", "snapshot"], AS_OF_SNAPSHOT),
        (&["as", "of", "timestamp"], AS_OF_TIMESTAMP),
        (&["for", "system_time", "as", "of"], AS_OF_TIMESTAMP),
    ];
    let form_at = |at: usize| {
        let starts = |words: &[&str]| {
            tokens.len() > at + words.len() && words.iter().zip(&tokens[at..]).all(|(word, t)| is_word(&t.token, word))
        };
        FORMS.into_iter().find(|(words, _)| starts(words))
    };
    if !(0..tokens.len()).any(|at| form_at(at).is_some()) {
        return Ok(tokens);
    }
    let mut rewritten = Vec::with_capacity(tokens.len());
    let mut at = 0;
    while at < tokens.len() {
        let Some((words, marker)) = form_at(at) else {
            rewritten.push(tokens[at].clone());
            at += 1;
            continue;
        };
        let start = at + words.len();
        let length = if marker == AS_OF_SNAPSHOT { 1 } else { expression_length(sql, &tokens[start..])? };
        let opening = [Token::LParen, Token::make_word(marker, Some('"')), Token::Comma];
        rewritten.extend(opening.map(|token| TokenWithSpan::new(token, tokens[at].span)));
        rewritten.extend_from_slice(&tokens[start..start + length]);
        at = start + length;
        rewritten.push(TokenWithSpan::new(Token::RParen, tokens[at - 1].span));
    }
    Ok(rewritten)
}

fn expression_length(sql: &str, tokens: &[TokenWithSpan]) -> Result<usize> {
    const MAX_TOKENS: usize = 256;
    let tokens = &tokens[..tokens.len().min(MAX_TOKENS)];
    let mut parser = parser(tokens.to_vec());
    parser.parse_expr().map_err(|error| parser_error(sql, error))?;
    Ok(parser.index().min(tokens.len()))
}
