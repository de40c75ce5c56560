//! PostgreSQL's spellings that sqlparser lacks, put in forms that it takes.

use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::tokens::is_word;
use minuet_types::is_reserved;

/// Stands among an INSERT's columns for OVERRIDING SYSTEM VALUE. No client can write a name with a zero byte.
pub const OVERRIDING: &str = "\0overriding";

/// What the innermost parentheses hold.
#[derive(Clone, Copy, PartialEq)]
enum Group {
    Query,
    Expression,
    /// The VALUES of `IN (VALUES …)`, which sqlparser takes only in FROM.
    Values,
    Substring,
    /// After the SIMILAR of `substring(text SIMILAR pattern ESCAPE character)`.
    SimilarSubstring,
}

/// How many tokens a leading pair of parentheses spans.
fn parenthesized(tokens: &[TokenWithSpan]) -> Option<usize> {
    let mut depth = 0;
    let last = tokens.iter().position(|token| {
        depth += i32::from(token.token == Token::LParen) - i32::from(token.token == Token::RParen);
        depth <= 0
    });
    last.filter(|&last| last > 0).map(|last| last + 1)
}

pub(super) fn respell(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut out: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    let mut at = 0;
    let mut enclosing = Vec::new();
    let mut group = Group::Query;
    while let Some(token) = tokens.get(at) {
        let sees = |words: &[&str]| {
            words.len() <= tokens.len() - at
                && words.iter().zip(&tokens[at..]).all(|(word, next)| is_word(&next.token, word))
        };
        let follows =
            |words: &[&str]| out.last().is_some_and(|last| words.iter().any(|word| is_word(&last.token, word)));
        let names_table = || matches!(tokens.get(at + 1), Some(TokenWithSpan { token: Token::Word(_), .. }));
        let starts_query = || {
            out.last().is_none_or(|last| matches!(last.token, Token::SemiColon | Token::LParen))
                || follows(&["union", "intersect", "except", "all"])
                || follows(&["as"]) && tokens.get(at + 1).is_some_and(|next| !is_reserved(&next.token.to_string()))
        };
        let next = |distance: usize| tokens.get(at + distance).map_or(&Token::EOF, |next| &next.token);
        let is_next = |distance: usize, words: &[&str]| words.iter().any(|word| is_word(next(distance), word));
        let innermost = group;
        match token.token {
            Token::LParen => enclosing.push(std::mem::replace(
                &mut group,
                if follows(&["substring"]) { Group::Substring } else { Group::Expression },
            )),
            Token::RParen => group = enclosing.pop().unwrap_or(Group::Query),
            _ if is_next(0, &["select", "returning"]) && group != Group::Values => group = Group::Query,
            _ => {}
        }
        let (taken, replacement) = match &token.token {
            // sqlparser takes `t.*` only as an item of a select list. No client can write this name without quotes.
            Token::Period
                if *next(1) == Token::Mul
                    && (group != Group::Query
                        || out.last().is_some_and(|last| matches!(last.token, Token::RParen | Token::RBracket))) =>
            {
                (2, vec![Token::Period, Token::make_word("*", None)])
            }
            Token::Word(_)
                if sees(&["select"])
                    && (matches!(next(1), Token::EOF | Token::SemiColon | Token::RParen) || is_next(1, &["where"]))
                    && starts_query() =>
            {
                let one_row = [Token::LParen, token.token.clone(), Token::make_keyword("TRUE"), Token::RParen];
                (
                    1,
                    [
                        &[token.token.clone(), Token::make_keyword("FROM")][..],
                        &one_row,
                        &[Token::make_word("one", None)],
                    ]
                    .concat(),
                )
            }
            Token::LParen
                if follows(&["in", "any", "some", "all"]) && is_next(1, &["values"]) && *next(2) == Token::LParen =>
            {
                group = Group::Values;
                (
                    1,
                    vec![
                        Token::LParen,
                        Token::make_keyword("SELECT"),
                        Token::Mul,
                        Token::make_keyword("FROM"),
                        Token::LParen,
                    ],
                )
            }
            Token::RParen if innermost == Group::Values => {
                (1, vec![Token::RParen, Token::make_word("listed", None), Token::RParen])
            }
            Token::Word(_) if sees(&["exclude", "no", "others"]) => (3, Vec::new()),
            Token::Word(_) if sees(&["asymmetric"]) && follows(&["between"]) => (1, Vec::new()),
            Token::Word(_)
                if sees(&["from"]) && follows(&["both", "leading", "trailing"]) && group == Group::Expression =>
            {
                (1, Vec::new())
            }
            Token::Word(_) if group == Group::Substring && sees(&["similar"]) && !is_next(1, &["to"]) => {
                group = Group::SimilarSubstring;
                (1, vec![Token::make_keyword("FROM")])
            }
            Token::Word(_) if group == Group::SimilarSubstring && sees(&["escape"]) => {
                (1, vec![Token::make_keyword("FOR")])
            }
            Token::Word(_) if sees(&["using"]) && matches!(next(1), Token::Lt | Token::Gt) => {
                (2, vec![Token::make_keyword(if *next(1) == Token::Lt { "ASC" } else { "DESC" })])
            }
            Token::Word(_)
                if sees(&["operator"])
                    && is_next(2, &["pg_catalog"])
                    && *next(5) == Token::RParen
                    && is_next(6, &["any", "some", "all"]) =>
            {
                (6, vec![next(4).clone()])
            }
            Token::Word(_)
                if sees(&["fetch"])
                    && is_next(1, &["first", "next"])
                    && let Some(length) = parenthesized(&tokens[at + 2..]) =>
            {
                let count = tokens[at + 2..][..length].iter().map(|token| token.token.clone());
                match is_next(length + 2, &["row", "rows"]) && is_next(length + 3, &["only"]) {
                    true => (length + 4, [Token::make_keyword("LIMIT")].into_iter().chain(count).collect()),
                    false => (
                        length + 2,
                        [next(0).clone(), next(1).clone()].into_iter().chain(count.skip(1).take(length - 2)).collect(),
                    ),
                }
            }
            // `FOR UPDATE OF a, b NOWAIT` becomes one clause for each table.
            Token::Word(_)
                if sees(&["of"])
                    && follows(&["update", "share"])
                    && *next(2) == Token::Comma
                    && let [.., lock, mode] = &out[..]
                    && is_word(&lock.token, "for") =>
            {
                let tables = 1 + (1..).take_while(|table| *next(2 * table) == Token::Comma).count();
                let waiting = (2 * tables..).take(2).take_while(|&at| is_next(at, &["nowait", "skip", "locked"]));
                let waiting: Vec<Token> = waiting.map(|at| next(at).clone()).collect();
                let clause =
                    |table| [&lock.token, &mode.token, next(0), next(2 * table + 1)].into_iter().chain(&waiting);
                (2 * tables + waiting.len(), (0..tables).flat_map(clause).skip(2).cloned().collect())
            }
            // Our row locks have two modes, and each of these gets the stronger one beside it.
            Token::Word(_) if sees(&["for", "no", "key", "update"]) => (3, vec![token.token.clone()]),
            Token::Word(_) if sees(&["for", "key", "share"]) => (2, vec![token.token.clone()]),
            // No table has descendants.
            Token::Word(_) if sees(&["only"]) && follows(&["from", "join", "update"]) && names_table() => {
                (1, Vec::new())
            }
            Token::Word(_) if sees(&["table"]) && names_table() && starts_query() => {
                (1, vec![Token::make_keyword("SELECT"), Token::Mul, Token::make_keyword("FROM")])
            }
            Token::Word(_) if sees(&["overriding", "system", "value"]) => {
                let opening =
                    if out.pop_if(|last| last.token == Token::RParen).is_some() { Token::Comma } else { Token::LParen };
                (3, vec![opening, Token::make_word(OVERRIDING, Some('"')), Token::RParen])
            }
            _ => {
                out.push(token.clone());
                at += 1;
                continue;
            }
        };
        out.extend(replacement.into_iter().map(|new| TokenWithSpan::new(new, token.span)));
        at += taken;
    }
    out
}
