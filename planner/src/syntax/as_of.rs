//! AS OF, put in a form that sqlparser takes.
//!
//! `t AS OF SNAPSHOT q3` becomes the call `t("\0snapshot", q3)`. No client can write that name: the protocol ends a
//! string at the first zero byte.

use minuet_types::{Result, is_reserved};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::backtracking;
use super::source::{parser_error, syntax_error};
use super::tokens::{is_word, parser};

pub const AS_OF_SNAPSHOT: &str = "\0snapshot";
pub const AS_OF_TIMESTAMP: &str = "\0timestamp";

pub(super) fn rewrite(sql: &str, tokens: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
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
        let misplaced = || syntax_error(sql, tokens[at].span.start, &tokens[at].token.to_string());
        // After an alias, the call's arguments would be taken for names of columns.
        let alias = rewritten.split_off(end_of_table_name(&rewritten).ok_or_else(misplaced)?);
        let opening = [Token::LParen, Token::make_word(marker, Some('"')), Token::Comma];
        rewritten.extend(opening.map(|token| TokenWithSpan::new(token, tokens[at].span)));
        rewritten.extend_from_slice(&tokens[start..start + length]);
        at = start + length;
        rewritten.push(TokenWithSpan::new(Token::RParen, tokens[at - 1].span));
        rewritten.extend(alias);
        // A view's text is cut from the statement at the end of its last token.
        if let Some(last) = rewritten.last_mut() {
            last.span.end = tokens[at - 1].span.end;
        }
    }
    Ok(rewritten)
}

fn expression_length(sql: &str, tokens: &[TokenWithSpan]) -> Result<usize> {
    const MAX_TOKENS: usize = 256;
    let tokens = &tokens[..tokens.len().min(MAX_TOKENS)];
    let mut parser = parser(tokens.to_vec());
    backtracking::bounded(|| parser.parse_expr())?.map_err(|error| parser_error(sql, error))?;
    Ok(parser.index().min(tokens.len()))
}

/// Where the table's name ends, if the tokens end with a FROM item that is a table, with or without an alias.
fn end_of_table_name(tokens: &[TokenWithSpan]) -> Option<usize> {
    let is_name = |token: &TokenWithSpan| matches!(token.token, Token::Word(_));
    let is_alias = |token: &TokenWithSpan| is_name(token) && !is_reserved(&token.token.to_string());
    let ends_with_table = |tokens: &&[TokenWithSpan]| {
        let mut rest = *tokens;
        while let [before @ .., dot, name] = rest
            && dot.token == Token::Period
            && is_name(name)
        {
            rest = before;
        }
        let [.., before, name] = rest else { return false };
        let starts_item = matches!(before.token, Token::Comma | Token::LParen)
            || ["from", "join", "using", "update"].iter().any(|word| is_word(&before.token, word));
        starts_item && is_alias(name)
    };
    let without_columns = match tokens.last()?.token {
        Token::RParen => &tokens[..tokens.iter().rposition(|token| token.token == Token::LParen)?],
        _ => tokens,
    };
    let without_alias = match without_columns {
        [rest @ .., keyword, alias] if is_word(&keyword.token, "as") && is_name(alias) => rest,
        [rest @ .., alias] if is_alias(alias) => rest,
        _ => &[],
    };
    [tokens, without_alias].into_iter().find(ends_with_table).map(<[_]>::len)
}
