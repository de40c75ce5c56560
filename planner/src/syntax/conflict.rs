//! ON CONFLICT on an index with expressions or a predicate, which sqlparser does not take.
//!
//! `ON CONFLICT (lower(a), b) WHERE c` becomes `ON CONFLICT ON CONSTRAINT "\0index"."c"."lower(a)"."b"`.

use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::source::byte_offset;
use super::tokens::is_word;

/// No client can write a name with a zero byte.
pub const INFERRED_INDEX: &str = "\0index";

pub(super) fn rewrite(sql: &str, tokens: &mut Vec<TokenWithSpan>) {
    let mut at = 0;
    while let Some([on, conflict, opening, rest @ ..]) = tokens.get(at..) {
        if is_word(&on.token, "on")
            && is_word(&conflict.token, "conflict")
            && opening.token == Token::LParen
            && let Some((length, parts)) = inference(sql, rest)
        {
            let (span, mut name) = (opening.span, vec![Token::make_keyword("ON"), Token::make_keyword("CONSTRAINT")]);
            name.push(Token::make_word(INFERRED_INDEX, Some('"')));
            name.extend(parts.into_iter().flat_map(|part| [Token::Period, Token::make_word(part, Some('"'))]));
            tokens.splice(at + 2..at + 3 + length, name.into_iter().map(|token| TokenWithSpan::new(token, span)));
        }
        at += 1;
    }
}

/// How many tokens come before DO, and the text of the predicate and of each key. None for a plain list of columns.
fn inference<'s>(sql: &'s str, tokens: &[TokenWithSpan]) -> Option<(usize, Vec<&'s str>)> {
    let text = |part: &[TokenWithSpan]| {
        sql.get(byte_offset(sql, part.first()?.span.start)..byte_offset(sql, part.last()?.span.end))
    };
    let (mut keys, mut start, mut depth) = (Vec::new(), 0, 0);
    for (at, token) in tokens.iter().enumerate() {
        match token.token {
            Token::Comma | Token::RParen if depth == 0 => {
                keys.push(&tokens[std::mem::replace(&mut start, at + 1)..at]);
                if token.token == Token::RParen {
                    break;
                }
            }
            Token::LParen | Token::LBracket => depth += 1,
            Token::RParen | Token::RBracket => depth -= 1,
            _ => {}
        }
    }
    let end = start + tokens[start..].iter().position(|token| is_word(&token.token, "do"))?;
    let predicate = match &tokens[start..end] {
        [] if keys.iter().all(|key| key.len() == 1) => return None,
        [] => "true",
        [first, condition @ ..] => text(condition).filter(|_| is_word(&first.token, "where"))?,
    };
    Some((end, [Some(predicate)].into_iter().chain(keys.into_iter().map(text)).collect::<Option<_>>()?))
}
