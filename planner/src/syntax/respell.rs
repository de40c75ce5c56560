//! PostgreSQL's spellings that sqlparser lacks, put in forms that it takes.

use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::tokens::is_word;

/// Stands among an INSERT's columns for OVERRIDING SYSTEM VALUE. No client can write a name with a zero byte.
pub const OVERRIDING: &str = "\0overriding";

pub(super) fn respell(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut out: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    let mut at = 0;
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
        };
        let (taken, replacement) = match &token.token {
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
