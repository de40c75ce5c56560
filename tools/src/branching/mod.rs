//! `minuet branch`, `diff`, `merge` and `log`: the SQL of branches, for a terminal or for CI.

mod listing;

use std::process::ExitCode;

use minuet_types::{Result, quote_ident, quote_literal};

use self::listing::{Connection, Listing, print};

/// The exit status for a merge that has conflicts, or would have. 1 is any other failure, and 2 a wrong argument.
const CONFLICTS: u8 = 3;
/// The class of SQLSTATEs that conflicts have.
const INTEGRITY_CLASS: &str = "23";

#[derive(clap::Args)]
pub struct BranchOptions {
    #[command(flatten)]
    connection: Connection,
    /// The branch to create [default: list all]
    name: Option<String>,
    /// The branch to start from [default: the URL's]
    #[arg(long, value_name = "BRANCH", requires = "name")]
    from: Option<String>,
    /// Have the server drop it after this long, as in '2 days'
    #[arg(long, value_name = "INTERVAL", requires = "name")]
    expires_in: Option<String>,
    /// Drop the branch
    #[arg(long, requires = "name", conflicts_with_all = ["from", "expires_in"])]
    drop: bool,
}

#[derive(clap::Args)]
pub struct Branches {
    #[command(flatten)]
    connection: Connection,
    /// The branch with the changes
    source: String,
    /// The branch that is to get them [default: the URL's]
    #[arg(long, value_name = "BRANCH")]
    into: Option<String>,
}

#[derive(clap::Args)]
pub struct MergeOptions {
    #[command(flatten)]
    branches: Branches,
    /// How to compute a new or converted column for the target's rows, in SQL; can be repeated
    #[arg(long, value_name = "TABLE.COLUMN = EXPRESSION")]
    using: Vec<String>,
    /// Merge definitions, and no rows
    #[arg(long)]
    schema_only: bool,
    /// Count it as a conflict if both sides have made the same change to a value
    #[arg(long)]
    strict: bool,
    /// Which side prevails in a conflict: ours is the target
    #[arg(long, value_name = "SIDE", default_value = "error", value_parser = ["error", "ours", "theirs"])]
    on_conflict: String,
    /// What the log says of the merge
    #[arg(long, short)]
    message: Option<String>,
}

#[derive(clap::Args)]
pub struct LogOptions {
    #[command(flatten)]
    connection: Connection,
    /// [default: the URL's]
    branch: Option<String>,
    /// List only the commits that changed this table
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    /// List at most so many commits, the newest first
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    limit: u32,
}

pub fn branch(options: &BranchOptions) -> Result<()> {
    let mut session = options.connection.open()?;
    let mut query = "SELECT name, parent, owner, created_at, expires_at, is_protected FROM minuet.branches".to_owned();
    if let Some(name) = &options.name {
        let from = clause("FROM BRANCH", &options.from, quote_ident);
        let expiry = clause("EXPIRES IN", &options.expires_in, quote_literal);
        let verb = if options.drop { "DROP" } else { "CREATE" };
        session.run(&format!("{verb} BRANCH {}{from}{expiry}", quote_ident(name)))?;
        query += &clause("WHERE name =", &options.name, quote_literal);
    }
    session.show(&[Listing { name: "branches", query: query + " ORDER BY created_at" }]).map(drop)
}

/// What a merge would do.
pub fn diff(options: &Branches) -> Result<ExitCode> {
    let source = quote_literal(&options.source);
    let target = options.into.as_deref().map_or("minuet.current_branch()".to_owned(), quote_literal);
    let listings = [
        Listing { name: "schema", query: format!("SELECT * FROM minuet.schema_diff({target}, {source})") },
        Listing { name: "tables", query: format!("SELECT * FROM minuet.merge_preview({source}, {target})") },
        Listing { name: "conflicts", query: format!("SELECT * FROM minuet.merge_conflicts({source}, {target})") },
    ];
    let mut session = options.connection.open()?;
    // So that all three see the same state of the source.
    session.run("BEGIN READ ONLY")?;
    Ok(if matches!(session.show(&listings)?[..], [.., 0]) { ExitCode::SUCCESS } else { CONFLICTS.into() })
}

pub fn merge(options: &MergeOptions) -> Result<ExitCode> {
    let Branches { connection, source, into } = &options.branches;
    let mut session = connection.open()?;
    if options.message.is_some() {
        session.run(&clause("SET minuet.message =", &options.message, quote_literal))?;
    }
    let (source, into, side) = (quote_ident(source), clause("INTO", into, quote_ident), &options.on_conflict);
    let using =
        if options.using.is_empty() { String::new() } else { format!(" USING ({}\n)", options.using.join("\n, ")) };
    let schema_only = if options.schema_only { " SCHEMA ONLY" } else { "" };
    let strict = if options.strict { " STRICT" } else { "" };
    let outcome = session.run(&format!("MERGE BRANCH {source}{into}{using}{schema_only}{strict} ON CONFLICT {side}"));
    let (json, status) = match outcome {
        Ok(rows) if connection.json => (serde_json::json!({"merged": true, "rows": rows}), ExitCode::SUCCESS),
        Ok(rows) => return print(&format!("Merged. Rows changed: {rows}\n")).map(|()| ExitCode::SUCCESS),
        Err(error) if error.state.code().starts_with(INTEGRITY_CLASS) => {
            for line in [&error.message].into_iter().chain(&error.detail).flat_map(|text| text.lines()) {
                eprintln!("{}", listing::printable(line));
            }
            (serde_json::json!({"merged": false, "error": error.message, "detail": error.detail}), CONFLICTS.into())
        }
        Err(error) => return Err(error),
    };
    if connection.json { print(&format!("{json}\n")).map(|()| status) } else { Ok(status) }
}

pub fn log(options: &LogOptions) -> Result<()> {
    let mut session = options.connection.open()?;
    if options.branch.is_some() {
        session.run(&clause("SET minuet.branch =", &options.branch, quote_literal))?;
    }
    let filter = clause("WHERE", &options.table, |table| format!("{} = ANY (tables)", quote_literal(table)));
    let query =
        format!("SELECT id, committed_at, role, kind, tables, message FROM minuet.log{filter} LIMIT {}", options.limit);
    session.show(&[Listing { name: "commits", query }]).map(drop)
}

fn clause(words: &str, value: &Option<String>, quote: impl Fn(&str) -> String) -> String {
    value.as_deref().map_or_else(String::new, |value| format!(" {words} {}", quote(value)))
}
