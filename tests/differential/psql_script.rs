//! Reads a psql script as the queries that psql would send.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

pub enum Command {
    Query(Query),
    Reconnect,
}

pub struct Query {
    pub line: usize,
    pub sql: String,
    /// In lower case, without strings and comments.
    pub words: Vec<String>,
    /// For COPY FROM STDIN.
    pub input: Vec<u8>,
}

struct Scanner<'t> {
    rest: &'t str,
    line: usize,
    variables: HashMap<String, String>,
    query: Query,
    /// Of parentheses, and of BEGIN ATOMIC and the CASEs in it. A semicolon ends a query only outside them.
    depth: i32,
    commands: Vec<Command>,
}

/// `root` is what the scripts call `abs_srcdir`.
pub fn read(script: &Path, root: &Path) -> Vec<Command> {
    let text = String::from_utf8_lossy(&fs::read(script).unwrap()).replace('\0', "");
    let variables = HashMap::from([("abs_srcdir".to_owned(), root.display().to_string())]);
    let mut scanner = Scanner { rest: &text, line: 1, variables, query: Query::at(1), depth: 0, commands: Vec::new() };
    while let Some(next) = scanner.rest.chars().next() {
        scanner.step(next);
    }
    scanner.commands
}

impl Query {
    pub fn at(line: usize) -> Query {
        Query { line, sql: String::new(), words: Vec::new(), input: Vec::new() }
    }

    /// Whether it has these words in a row.
    pub fn has(&self, phrase: &str) -> bool {
        let phrase: Vec<&str> = phrase.split(' ').collect();
        self.words.windows(phrase.len()).any(|words| words == phrase)
    }

    pub fn is(&self, command: &str) -> bool {
        self.words.first().is_some_and(|first| first == command)
    }
}

fn word_length(text: &str) -> usize {
    text.find(|letter: char| !letter.is_alphanumeric() && letter != '_').unwrap_or(text.len())
}

/// Of the string or the name that the text starts with. A doubled quote reads as two strings, which does no harm.
fn quoted_length(text: &str, has_escapes: bool) -> usize {
    let (bytes, mut at) = (text.as_bytes(), 1);
    while at < bytes.len() && bytes[at] != bytes[0] {
        at += if has_escapes && bytes[at] == b'\\' { 2 } else { 1 };
    }
    (at + 1).min(text.len())
}

fn comment_length(text: &str) -> usize {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 && at < text.len() {
        match text.as_bytes()[at..] {
            [b'/', b'*', ..] => (depth, at) = (depth + 1, at + 2),
            [b'*', b'/', ..] => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
    at
}

fn dollar_quoted_length(text: &str) -> Option<usize> {
    let tag = text.get(..word_length(&text[1..]) + 2).filter(|tag| tag.ends_with('$'))?;
    Some(text[tag.len()..].find(tag)? + 2 * tag.len())
}

impl<'t> Scanner<'t> {
    fn take(&mut self, length: usize) -> &'t str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length);
        self.line += taken.matches('\n').count();
        taken
    }

    fn take_line(&mut self) -> &'t str {
        self.take(self.rest.find('\n').unwrap_or(self.rest.len()))
    }

    fn keep(&mut self, length: usize) {
        if self.query.sql.trim().is_empty() {
            self.query.line = self.line;
        }
        let text = self.take(length);
        self.query.sql += text;
    }

    fn step(&mut self, next: char) {
        let rest = self.rest;
        match next {
            '-' if rest.starts_with("--") => {
                self.take_line();
            }
            '/' if rest.starts_with("/*") => self.keep(comment_length(rest)),
            '\'' | '"' => self.keep(quoted_length(rest, false)),
            'e' | 'E' if rest[1..].starts_with('\'') => self.keep(1 + quoted_length(&rest[1..], true)),
            '$' => self.keep(dollar_quoted_length(rest).unwrap_or(1)),
            ':' if rest.starts_with("::") => self.keep(2),
            ':' if let Some((length, value)) = self.variable(rest) => {
                self.take(length);
                self.query.sql += &value;
            }
            '\\' if rest.starts_with("\\;") => {
                self.take(1);
                self.keep(1);
            }
            '\\' => self.meta_command(),
            ';' if self.depth <= 0 => {
                self.take(1);
                self.send();
            }
            _ if word_length(rest) > 0 => self.word(&rest[..word_length(rest)]),
            _ => {
                self.depth += i32::from(next == '(') - i32::from(next == ')');
                self.keep(next.len_utf8());
            }
        }
    }

    fn word(&mut self, word: &str) {
        self.keep(word.len());
        self.query.words.push(word.to_lowercase());
        let opens = ["atomic", "case"].iter().any(|opener| word.eq_ignore_ascii_case(opener));
        if (opens || word.eq_ignore_ascii_case("end")) && self.query.has("begin atomic") {
            self.depth += if opens { 1 } else { -1 };
        }
    }

    /// For `:name`, `:'name'` or `:"name"`: its length, and what stands for it.
    fn variable(&self, text: &str) -> Option<(usize, String)> {
        let text = text.strip_prefix(':')?;
        let quote = if text.starts_with(['\'', '"']) { &text[..1] } else { "" };
        let name = &text[quote.len()..][..word_length(&text[quote.len()..])];
        Some((1 + name.len() + 2 * quote.len(), format!("{quote}{}{quote}", self.variables.get(name)?)))
    }

    /// Those that only show something, or change how it is shown, are left out.
    fn meta_command(&mut self) {
        let words: Vec<&str> = self.take_line().split_whitespace().collect();
        match words[..] {
            ["\\set", name, ref parts @ ..] => {
                let value =
                    |part: &&str| self.variable(part).map_or(part.trim_matches('\'').to_owned(), |found| found.1);
                self.variables.insert(name.to_owned(), parts.iter().map(value).collect());
            }
            ["\\c" | "\\connect", ..] => self.commands.push(Command::Reconnect),
            ["\\."] => self.query = Query::at(self.line),
            [name, ..] if name.starts_with("\\g") && name != "\\getenv" || name == "\\crosstabview" => self.send(),
            _ => {}
        }
    }

    fn send(&mut self) {
        let mut query = std::mem::replace(&mut self.query, Query::at(self.line));
        self.depth = 0;
        if query.is("copy") && (query.has("from stdin") || query.has("from stdout")) {
            query.input = self.inline_rows().into();
        } else if query.is("copy")
            && let [before, path, after] = query.sql.splitn(3, '\'').collect::<Vec<_>>()[..]
            && before.trim_end().to_lowercase().ends_with("from")
            && path.starts_with(&self.variables["abs_srcdir"])
            && let Ok(rows) = fs::read(path)
        {
            // The server may not be able to read the file, so the client sends it.
            (query.sql, query.input) = (format!("{before} STDIN {after}"), rows);
            query.words.extend(["from", "stdin"].map(String::from));
        }
        if !query.words.is_empty() {
            self.commands.push(Command::Query(query));
        }
    }

    /// The lines up to `\.`. A COPY that is meant to fail at once has none.
    fn inline_rows(&mut self) -> &'t str {
        self.take_line();
        let Some(rows) = self.rest.find("\n\\.").map(|end| &self.rest[..=end]) else { return "" };
        if rows.to_lowercase().lines().any(|line| line.starts_with("copy") && line.contains("stdin")) {
            return "";
        }
        &self.take(rows.len())[1..]
    }
}
