//! Host-based access rules, in the format of PostgreSQL's `pg_hba.conf`. The first that matches a client decides.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;
use minuet_types::{Result, error};
use parking_lot::Mutex;

pub struct HbaFile {
    path: PathBuf,
    /// Whether the server can verify a client's certificate.
    has_authority: bool,
    rules: Mutex<Arc<[Rule]>>,
}

#[derive(Debug)]
pub struct Rule {
    /// None matches either.
    is_encrypted: Option<bool>,
    databases: Vec<Pattern>,
    users: Vec<Pattern>,
    /// None matches all.
    network: Option<IpNet>,
    pub policy: Policy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub method: Method,
    pub certificate: Option<Verification>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Trust,
    Reject,
    Password,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verification {
    Authority,
    /// Its common name must also be the user's.
    Full,
}

#[derive(Debug)]
enum Pattern {
    All,
    SameUser,
    MemberOf(String),
    Name(String),
}

pub struct Applicant<'a> {
    pub address: IpAddr,
    pub is_encrypted: bool,
    /// Without a branch.
    pub database: &'a str,
    pub user: &'a str,
    /// Those that the user belongs to.
    pub roles: &'a [String],
}

/// One item of a field. A keyword in quotes is a plain name.
#[derive(Default)]
struct Item {
    text: String,
    is_quoted: bool,
}

impl HbaFile {
    pub fn load(path: &Path, has_authority: bool) -> Result<HbaFile> {
        let file = HbaFile { path: path.to_owned(), has_authority, rules: Mutex::default() };
        file.reload().map(|()| file)
    }

    /// After an error the earlier rules stay.
    pub fn reload(&self) -> Result<()> {
        let path = self.path.display();
        let text =
            fs::read_to_string(&self.path).map_err(|cause| error!(IO_ERROR, "could not read {path}: {cause}"))?;
        let rules =
            parse(&text, self.has_authority).map_err(|problem| error!(CONFIG_FILE_ERROR, "{path}: {problem}"))?;
        *self.rules.lock() = rules.into();
        Ok(())
    }

    pub fn policy_for(&self, applicant: &Applicant) -> Option<Policy> {
        let rules = self.rules.lock().clone();
        rules.iter().find(|rule| rule.matches(applicant)).map(|rule| rule.policy)
    }
}

impl Rule {
    fn matches(&self, applicant: &Applicant) -> bool {
        let any_matches = |patterns: &[Pattern], name: &str| {
            patterns.iter().any(|pattern| match pattern {
                Pattern::All => true,
                Pattern::SameUser => name == applicant.user,
                Pattern::MemberOf(role) => applicant.roles.contains(role),
                Pattern::Name(own) => own == name,
            })
        };
        self.is_encrypted.is_none_or(|is_encrypted| is_encrypted == applicant.is_encrypted)
            && self.network.is_none_or(|network| network.contains(&applicant.address.to_canonical()))
            && any_matches(&self.databases, applicant.database)
            && any_matches(&self.users, applicant.user)
    }
}

type Parsed<T> = std::result::Result<T, String>;

fn parse(text: &str, has_authority: bool) -> Parsed<Vec<Rule>> {
    let (mut rules, mut record) = (Vec::new(), String::new());
    for (index, line) in text.trim_start_matches('\u{feff}').lines().chain([""]).enumerate() {
        record += line.strip_suffix('\\').unwrap_or(line);
        if !line.ends_with('\\') {
            let rule = fields(&std::mem::take(&mut record)).and_then(|fields| rule(&fields, has_authority));
            rules.extend(rule.map_err(|problem| format!("line {}: {problem}", index + 1))?);
        }
    }
    if rules.is_empty() { Err("it has no rule for TCP, so no one could connect".to_owned()) } else { Ok(rules) }
}

/// Splits a line at white space, and each field at commas.
fn fields(line: &str) -> Parsed<Vec<Vec<Item>>> {
    let (mut fields, mut item, mut is_in_quotes, mut continues) = (Vec::<Vec<Item>>::new(), None::<Item>, false, false);
    for character in line.chars().chain([' ']) {
        if character == '"' {
            is_in_quotes = !is_in_quotes;
            item.get_or_insert_default().is_quoted = true;
        } else if is_in_quotes || !(character.is_whitespace() || matches!(character, ',' | '#')) {
            item.get_or_insert_default().text.push(character);
        } else {
            if let Some(item) = item.take() {
                match fields.last_mut().filter(|_| continues) {
                    Some(field) => field.push(item),
                    None => fields.push(vec![item]),
                }
                continues = character == ',';
            }
            if character == '#' {
                break;
            }
        }
    }
    if is_in_quotes { Err("a quote is not closed".to_owned()) } else { Ok(fields) }
}

/// None for a line that can match no client of this server.
fn rule(fields: &[Vec<Item>], has_authority: bool) -> Parsed<Option<Rule>> {
    let word = |field: &[Item]| field.iter().map(|item| item.text.as_str()).collect::<Vec<_>>().join(",");
    let is_encrypted = match fields.first().map(|kind| word(kind)).as_deref() {
        None | Some("local" | "hostgssenc") => return Ok(None),
        Some("host" | "hostnogssenc") => None,
        Some("hostssl") => Some(true),
        Some("hostnossl") => Some(false),
        Some(other) => return Err(format!("\"{other}\" is no connection type")),
    };
    let [_, databases, users, address, rest @ ..] = fields else { return Err("it ends before the address".to_owned()) };
    let mut words = rest.iter().map(|field| word(field));
    let network = network(&word(address), &mut words)?;
    let policy = policy(&mut words)?;
    if policy.certificate.is_some() && !(is_encrypted == Some(true) && has_authority) {
        return Err("a client certificate needs the type hostssl, and --tls-client-ca".to_owned());
    }
    let databases = databases.iter().filter_map(|item| database(item).transpose()).collect::<Parsed<_>>()?;
    Ok(Some(Rule { is_encrypted, databases, users: users.iter().map(user).collect::<Parsed<_>>()?, network, policy }))
}

fn database(item: &Item) -> Parsed<Option<Pattern>> {
    Ok(Some(match item.text.as_str() {
        // A session can move to any branch of its database.
        name if name.contains('/') => {
            return Err(format!("\"{name}\" names a branch; grants on it decide who uses it"));
        }
        name if item.is_quoted => Pattern::Name(name.to_owned()),
        "all" => Pattern::All,
        "sameuser" => Pattern::SameUser,
        "replication" => return Ok(None),
        name if matches!(name, "samerole" | "samegroup") || name.starts_with('@') => return Err(unsupported(name)),
        name => Pattern::Name(name.to_owned()),
    }))
}

fn user(item: &Item) -> Parsed<Pattern> {
    Ok(match item.text.as_str() {
        name if item.is_quoted => Pattern::Name(name.to_owned()),
        "all" => Pattern::All,
        name if name.starts_with(['@', '/']) => return Err(unsupported(name)),
        name => name
            .strip_prefix('+')
            .map_or_else(|| Pattern::Name(name.to_owned()), |role| Pattern::MemberOf(role.to_owned())),
    })
}

/// An address without a length is followed by its mask.
fn network(address: &str, words: &mut impl Iterator<Item = String>) -> Parsed<Option<IpNet>> {
    if address == "all" {
        return Ok(None);
    }
    let network = match address.parse::<IpAddr>() {
        Ok(first) => words
            .next()
            .and_then(|mask| mask.parse::<IpAddr>().ok())
            .and_then(|mask| IpNet::with_netmask(first, mask).ok().filter(|_| first.is_ipv4() == mask.is_ipv4())),
        Err(_) => address.parse().ok(),
    };
    network
        .map(Some)
        .ok_or_else(|| format!("\"{address}\" is not all, a range such as 10.0.0.0/8, or an address and its mask"))
}

fn policy(words: &mut impl Iterator<Item = String>) -> Parsed<Policy> {
    let (method, mut certificate) = match words.next().as_deref() {
        None => return Err("it ends before the method".to_owned()),
        Some("trust") => (Method::Trust, None),
        Some("reject") => (Method::Reject, None),
        // As in PostgreSQL, md5 means SCRAM for a password that is stored that way.
        Some("scram-sha-256" | "md5") => (Method::Password, None),
        Some("cert") => (Method::Trust, Some(Verification::Full)),
        Some(other) => return Err(unsupported(other)),
    };
    for option in words {
        certificate = match option.as_str() {
            "clientcert=verify-full" => Some(Verification::Full),
            "clientcert=verify-ca" => certificate.or(Some(Verification::Authority)),
            other => return Err(unsupported(other)),
        };
    }
    Ok(Policy { method, certificate })
}

fn unsupported(word: &str) -> String {
    format!("\"{word}\" is not supported")
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULES: &str = r#"
        local     all          all                             peer
        hostnossl all          ann        10.0.0.0/8           reject   # A comment, with "a quote
        host      sameuser     all        10.1.0.0 255.255.0.0 trust
        host      shop, "all"  +staff,"+x y" \
                  ::1/128      md5
        hostssl   replication  all        all                  cert
    "#;

    #[test]
    fn the_first_matching_rule_decides() {
        let rules = parse(RULES, true).unwrap();
        let method = |address: &str, is_encrypted, database, user| {
            let roles = if user == "bob" { vec!["staff".to_owned()] } else { Vec::new() };
            let applicant =
                Applicant { address: address.parse().unwrap(), is_encrypted, database, user, roles: &roles };
            rules.iter().find(|rule| rule.matches(&applicant)).map(|rule| rule.policy.method)
        };
        assert_eq!(method("10.1.2.3", false, "ann", "ann"), Some(Method::Reject));
        assert_eq!(method("::ffff:10.1.2.3", true, "ann", "ann"), Some(Method::Trust));
        assert_eq!(method("10.2.2.3", true, "ann", "ann"), None);
        assert_eq!(method("::1", true, "shop", "bob"), Some(Method::Password));
        assert_eq!(method("::1", true, "all", "+x y"), Some(Method::Password));
        assert_eq!(method("::1", true, "other", "bob"), None);
        assert_eq!(method("::1", true, "replication", "bob"), None);
    }

    #[test]
    fn a_rule_that_cannot_be_kept_is_refused() {
        for (rule, problem) in [
            ("host all all example.org trust", "line 1: \"example.org\" is not all"),
            ("host all all 10.0.0.1 trust", "line 1: \"10.0.0.1\" is not all"),
            ("\nhost all all all ldap", "line 2: \"ldap\" is not supported"),
            ("host all all all cert", "needs the type hostssl"),
            ("hostssl all all all cert map=people", "\"map=people\" is not supported"),
            ("host shop/dev all all trust", "names a branch"),
            ("host all \"ann all trust", "a quote is not closed"),
            ("local all all trust", "no rule for TCP"),
        ] {
            let said = parse(rule, true).unwrap_err();
            assert!(said.contains(problem), "{rule}: {said}");
        }
    }
}
