//! Matching by automata, in linear time.

use std::sync::OnceLock;

use regex_automata::util::syntax;
use regex_automata::{Anchored, Input, MatchKind, meta};
use regex_syntax::ast::{self, Ast};

use super::{Flags, Groups};
use crate::Result;

pub struct Linear {
    /// Finds where a match starts. Of the ends that it could have, it takes the first that it comes to.
    first: meta::Regex,
    /// Anchored at that start, it sees every end. A mere test never needs it.
    every: OnceLock<Option<meta::Regex>>,
    translated: String,
    syntax: syntax::Config,
    prefers_shortest: bool,
    pub size_bytes: usize,
}

impl Linear {
    pub fn new(translated: String, flags: Flags) -> Result<Linear> {
        let syntax = syntax::Config::new()
            .case_insensitive(flags.ignores_case)
            .multi_line(flags.anchors_match_lines)
            .dot_matches_new_line(!flags.dot_stops_at_newline);
        let first = meta::Builder::new().syntax(syntax).build(&translated).map_err(|error| {
            // The last line names the fault; those before it quote the translated pattern.
            let report = error.syntax_error().map_or("it is too complex".to_owned(), ToString::to_string);
            let fault = report.lines().last().unwrap_or_default().trim_start_matches("error: ");
            error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {fault}")
        })?;
        let prefers_shortest =
            ast::parse::Parser::new().parse(&translated).is_ok_and(|tree| is_greedy(&tree) == Some(false));
        Ok(Linear {
            size_bytes: first.memory_usage(),
            first,
            every: OnceLock::new(),
            translated,
            syntax,
            prefers_shortest,
        })
    }

    pub fn is_match(&self, text: &str) -> bool {
        self.first.is_match(text)
    }

    pub fn find(&self, text: &str, from: usize) -> Option<Groups> {
        let input = |start| Input::new(text).range(start..);
        let mut range = self.first.search(&input(from))?.range();
        let anchored = input(range.start).anchored(Anchored::Yes);
        let every = self.every.get_or_init(|| {
            let config = meta::Config::new().match_kind(MatchKind::All);
            meta::Builder::new().configure(config).syntax(self.syntax).build(&self.translated).ok()
        });
        let mut finder = &self.first;
        if let Some(every) = every
            && let Some(end) = every.search_half(&anchored.clone().earliest(self.prefers_shortest))
            && end.offset() != range.end
        {
            (finder, range.end) = (every, end.offset());
        }
        let mut captures = finder.create_captures();
        finder.search_captures(&anchored.range(range.clone()), &mut captures);
        Some(
            [Some(range)]
                .into_iter()
                .chain(captures.iter().skip(1).map(|span| span.map(|span| span.range())))
                .collect(),
        )
    }
}

/// The first part that could be longer or shorter decides for the whole pattern. Alternatives are always greedy.
fn is_greedy(tree: &Ast) -> Option<bool> {
    match tree {
        Ast::Alternation(_) => Some(true),
        Ast::Concat(parts) => parts.asts.iter().find_map(is_greedy),
        Ast::Group(group) => is_greedy(&group.ast),
        Ast::Repetition(repetition) => match repetition.op.kind {
            ast::RepetitionKind::Range(ast::RepetitionRange::Exactly(_)) => is_greedy(&repetition.ast),
            _ => Some(repetition.greedy),
        },
        _ => None,
    }
}
