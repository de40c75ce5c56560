//! The names and types of a file's columns.

use minuet_types::limits::MAX_NAME_BYTES;
use minuet_types::{Result, error};

use crate::input::Input;

pub struct Column {
    pub name: String,
    pub ty: String,
}

/// What kind of value a type of the server takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Category {
    Text,
    Number,
    Json,
    Other,
}

/// A column to fill, and what is known of its type before the source is read.
pub struct Target {
    pub name: String,
    /// The one that the user has given it.
    pub declared_type: Option<String>,
    /// Of the declared type, or else of the column in the table that exists.
    pub category: Option<Category>,
}

impl Category {
    /// From a type's `typcategory` and `typname`.
    pub fn of(category: char, name: &str) -> Category {
        match (category, name) {
            ('S', _) => Category::Text,
            ('N', _) => Category::Number,
            (_, "json" | "jsonb") => Category::Json,
            _ => Category::Other,
        }
    }
}

impl Target {
    pub fn column(&self, inferred_type: &str) -> Column {
        Column { name: self.name.clone(), ty: self.declared_type.as_deref().unwrap_or(inferred_type).to_owned() }
    }
}

/// Where each of the first file's columns is in another file, which must have the same ones.
pub(crate) fn match_columns(
    (first, wanted): (&Input, &[String]),
    (other, found): (&Input, &[String]),
) -> Result<Vec<usize>> {
    let order: Option<Vec<_>> = wanted.iter().map(|name| found.iter().position(|own| own == name)).collect();
    order.filter(|order| order.len() == found.len()).ok_or_else(|| {
        let (first, other) = (&first.name, &other.name);
        error!(BAD_COPY_FILE_FORMAT, "{other} has other columns than {first}").with_detail(format!(
            "It has {}, and {first} has {}.",
            found.join(", "),
            wanted.join(", ")
        ))
    })
}

/// Numbers the names that are empty, and those that repeat.
pub fn unique_names(wanted: impl Iterator<Item = String>) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for (name, number) in wanted.zip(1..) {
        let wanted = if name.is_empty() { format!("column_{number}") } else { name };
        let stem = &wanted[..wanted.floor_char_boundary(MAX_NAME_BYTES - 6)];
        let mut choices = [wanted.clone()].into_iter().chain((2..).map(|repeat| format!("{stem}_{repeat}")));
        names.extend(choices.find(|choice| !names.contains(choice)));
    }
    names
}

/// Gives a file's headings their columns' names.
pub type Naming<'n> = &'n dyn Fn(&[String]) -> Vec<String>;

/// The most that a table can have.
pub const MAX_COLUMNS: usize = 1600;

/// In lower case, with an underscore for whatever parts the words.
pub fn plain_name(heading: &str) -> String {
    let lower = heading.to_lowercase();
    let name = lower
        .split(|c: char| c.is_whitespace() || c.is_ascii() && !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_");
    name[..name.floor_char_boundary(MAX_NAME_BYTES)].to_owned()
}
