//! COPY's options.

use minuet_types::{Encoding, Env, Error, Result, Type, bail, error, parse_text};

pub(crate) struct Format {
    pub is_csv: bool,
    pub is_binary: bool,
    pub is_parquet: bool,
    pub encoding: Encoding,
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    pub null: String,
    pub header: Header,
    /// Column names, or `*`.
    pub force_quote: Vec<String>,
    pub force_not_null: Vec<String>,
    pub force_null: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Header {
    Absent,
    Present,
    Match,
}

impl Format {
    pub fn new(options: &[(String, Vec<String>)], is_input: bool, client_encoding: Encoding) -> Result<Format> {
        let list = |name: &str| options.iter().find(|(option, _)| option == name).map(|(_, values)| values);
        let value = |name: &str| list(name).map(|values| values.first().map_or("true", String::as_str));
        let is_parquet = value("format").is_some_and(|name| name.eq_ignore_ascii_case("parquet"));
        let (is_csv, is_binary) = match value("format").map(str::to_lowercase).as_deref() {
            None | Some("text") => (false, false),
            Some("csv") => (true, false),
            Some("binary") => (false, true),
            Some("parquet") if is_input => {
                return Err(Error::unsupported("COPY FROM in Parquet").with_hint("minuet import reads Parquet files."));
            }
            Some("parquet") if options.len() > 1 => bail!(SYNTAX_ERROR, "COPY in Parquet takes no other option"),
            Some("parquet") => (false, false),
            Some(other) => bail!(INVALID_PARAMETER_VALUE, "COPY format \"{other}\" not recognized"),
        };
        for (position, (name, _)) in options.iter().enumerate() {
            match name.as_str() {
                _ if options[..position].iter().any(|(earlier, _)| earlier == name) => {
                    bail!(SYNTAX_ERROR, "conflicting or redundant options")
                }
                "quote" | "escape" | "force_quote" | "force_not_null" | "force_null" if !is_csv => {
                    bail!(FEATURE_NOT_SUPPORTED, "COPY {name} available only in CSV mode");
                }
                "delimiter" | "null" | "header" if is_binary => {
                    bail!(SYNTAX_ERROR, "cannot specify {} in BINARY mode", name.to_uppercase())
                }
                "force_quote" if is_input => {
                    bail!(FEATURE_NOT_SUPPORTED, "COPY force quote only available using COPY TO")
                }
                "force_not_null" | "force_null" if !is_input => {
                    bail!(FEATURE_NOT_SUPPORTED, "COPY {name} only available using COPY FROM")
                }
                // Rows here are always as FREEZE would leave them: nothing has to visit them later.
                "freeze" => drop(boolean(name, value(name))?),
                "format" | "delimiter" | "null" | "header" | "encoding" | "quote" | "escape" | "force_quote"
                | "force_not_null" | "force_null" => {}
                _ => bail!(SYNTAX_ERROR, "option \"{name}\" not recognized"),
            }
        }
        let byte = |name: &str, default: u8| match value(name).map(str::as_bytes) {
            None => Ok(default),
            Some([byte]) => Ok(*byte),
            Some(_) => Err(error!(FEATURE_NOT_SUPPORTED, "COPY {name} must be a single one-byte character")),
        };
        let encoding = match value("encoding") {
            Some(name) => Encoding::named(name)?.ok_or_else(|| {
                error!(INVALID_PARAMETER_VALUE, "argument to option \"encoding\" must be a valid encoding name")
            })?,
            None => client_encoding,
        };
        if is_binary && encoding.needs_conversion() {
            return Err(Error::unsupported(format_args!("binary COPY in encoding \"{}\"", encoding.name())));
        }
        let quote = byte("quote", b'"')?;
        let names = |name: &str| list(name).cloned().unwrap_or_default();
        let format = Format {
            is_csv,
            is_binary,
            is_parquet,
            encoding,
            delimiter: byte("delimiter", if is_csv { b',' } else { b'\t' })?,
            quote,
            escape: byte("escape", quote)?,
            null: value("null").unwrap_or(if is_csv { "" } else { "\\N" }).to_owned(),
            header: match value("header") {
                Some(mode) if is_input && mode.eq_ignore_ascii_case("match") => Header::Match,
                mode if boolean("header", mode)? => Header::Present,
                _ => Header::Absent,
            },
            force_quote: names("force_quote"),
            force_not_null: names("force_not_null"),
            force_null: names("force_null"),
        };
        format.check_unambiguous().map(|()| format)
    }

    fn check_unambiguous(&self) -> Result<()> {
        let (delimiter, null) = (self.delimiter, self.null.as_bytes());
        let is_reserved = if self.is_csv {
            delimiter == self.quote
        } else {
            matches!(delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9')
        };
        if is_reserved || matches!(delimiter, b'\n' | b'\r') {
            bail!(INVALID_PARAMETER_VALUE, "COPY delimiter cannot be \"{}\"", delimiter.escape_ascii());
        }
        if null.iter().any(|byte| [delimiter, b'\n', b'\r'].contains(byte) || self.is_csv && *byte == self.quote) {
            bail!(
                INVALID_PARAMETER_VALUE,
                "COPY null representation cannot hold the delimiter, the quote or a line break"
            );
        }
        Ok(())
    }
}

fn boolean(name: &str, value: Option<&str>) -> Result<bool> {
    let parsed =
        parse_text(value.unwrap_or("false"), Type::BOOL, &Env::default()).ok().and_then(|value| value.as_bool());
    parsed.ok_or_else(|| error!(SYNTAX_ERROR, "{name} requires a Boolean value"))
}

/// For each column, whether an option lists it.
pub(crate) fn listed(list: &[String], columns: &[&str]) -> Result<Vec<bool>> {
    if let Some(unknown) = list.iter().find(|name| *name != "*" && !columns.contains(&name.as_str())) {
        bail!(INVALID_COLUMN_REFERENCE, "column \"{unknown}\" not referenced by COPY");
    }
    Ok(columns.iter().map(|column| list.iter().any(|name| name == "*" || name == column)).collect())
}
