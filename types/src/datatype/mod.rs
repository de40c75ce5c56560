//! The types: their names and modifiers here, their [`table`], and the [`operations`] and [`order`] of each.

pub(crate) mod operations;
pub(crate) mod order;
mod table;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::order::compare_rows;
pub use self::table::Base;
use crate::{Collation, Result};

/// A base type or an array of one, with its modifier and its collation.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Serialize, Deserialize)]
pub struct Type {
    pub base: Base,
    pub is_array: bool,
    /// PostgreSQL's typmod; -1 for none.
    pub modifier: i32,
    /// Always written: plans travel in a format that cannot leave out a field.
    #[serde(default)]
    pub collation: Collation,
}

/// PostgreSQL adds the size of a varlena header to the modifiers of strings and numerics.
const HEADER: i32 = 4;
const INTERVAL_ALL_FIELDS: i32 = 0x7fff << 16;
/// The field restrictions of `interval`, and the bits that stand for them in the upper half of its modifier.
const INTERVAL_FIELDS: [(&str, i32); 13] = [
    ("year", 0x4),
    ("month", 0x2),
    ("day", 0x8),
    ("hour", 0x400),
    ("minute", 0x800),
    ("second", 0x1000),
    ("year to month", 0x6),
    ("day to hour", 0x408),
    ("day to minute", 0xc08),
    ("day to second", 0x1c08),
    ("hour to minute", 0xc00),
    ("hour to second", 0x1c00),
    ("minute to second", 0x1800),
];
const MAX_DECLARED_LENGTH: i64 = 10_485_760;
const MAX_DECLARED_BITS: i64 = 8 * MAX_DECLARED_LENGTH;

impl Type {
    pub const fn of(base: Base) -> Type {
        Type { base, is_array: false, modifier: -1, collation: Collation::BYTEWISE }
    }

    pub fn oid(self) -> u32 {
        if self.is_array { self.entry().array_oid } else { self.entry().oid }
    }

    pub fn typname(self) -> &'static str {
        if self.is_array { self.entry().array_name } else { self.entry().name }
    }

    /// `pg_type.typlen`.
    pub fn size(self) -> i16 {
        if self.is_array { -1 } else { self.entry().size }
    }

    /// `pg_type.typcategory`.
    pub fn category(self) -> char {
        if self.is_array && (!self.is_record() || self.relation().is_some()) { 'A' } else { self.entry().category }
    }

    /// `pg_type.typispreferred`: whether ambiguous calls lean to this type within its category.
    pub fn is_preferred(self) -> bool {
        use Base::*;
        matches!(self.scalar(), Some(Bool | Float8 | Oid | Text | Timestamptz | Interval | Inet | Varbit))
    }

    /// Looks up a `pg_type` name or a SQL spelling, in lower case, and checks the modifiers.
    pub fn named(name: &str, modifiers: &[i64]) -> Result<Type> {
        if let Some((_, bits)) =
            INTERVAL_FIELDS.iter().find(|(fields, _)| name.strip_prefix("interval ") == Some(fields))
        {
            let digits = Type::INTERVAL.with_modifiers(modifiers)?.modifier & 0xffff;
            return Ok(Type { modifier: bits << 16 | digits, ..Type::INTERVAL });
        }
        let ty = match (name, modifiers) {
            ("float", [..=0]) => bail!(INVALID_PARAMETER_VALUE, "precision for type float must be at least 1 bit"),
            ("float", [1..=24]) => return Ok(Type::FLOAT4),
            ("float", [] | [25..=53]) => return Ok(Type::FLOAT8),
            ("float", _) => bail!(INVALID_PARAMETER_VALUE, "precision for type float must be less than 54 bits"),
            ("character" | "nchar", []) => return Type::BPCHAR.with_modifiers(&[1]),
            ("int", _) => Type::INT4,
            ("decimal" | "dec", _) => Type::NUMERIC,
            ("char varying", _) => Type::VARCHAR,
            ("nchar", _) => Type::BPCHAR,
            _ => match Type::all().find(|ty| ty.typname() == name || ty.entry().spelling == name) {
                Some(ty) => ty,
                None => bail!(UNDEFINED_OBJECT, "type \"{name}\" does not exist"),
            },
        };
        ty.with_modifiers(modifiers)
    }

    pub fn with_modifiers(self, modifiers: &[i64]) -> Result<Type> {
        use Base::*;
        let modifier = match (self.base, modifiers) {
            (_, []) => -1,
            (Varchar | Bpchar, &[length]) => {
                let name = if self.base == Varchar { "varchar" } else { "char" };
                if length < 1 {
                    bail!(INVALID_PARAMETER_VALUE, "length for type {name} must be at least 1");
                } else if length > MAX_DECLARED_LENGTH {
                    bail!(INVALID_PARAMETER_VALUE, "length for type {name} cannot exceed {MAX_DECLARED_LENGTH}");
                }
                length as i32 + HEADER
            }
            (Bit | Varbit, &[length]) => {
                let name = self.typname();
                if length < 1 {
                    bail!(INVALID_PARAMETER_VALUE, "length for type {name} must be at least 1");
                } else if length > MAX_DECLARED_BITS {
                    bail!(INVALID_PARAMETER_VALUE, "length for type {name} cannot exceed {MAX_DECLARED_BITS}");
                }
                length as i32
            }
            (Vector | Halfvec | Sparsevec, &[dimensions]) => crate::vector::modifier(self, dimensions)?,
            (Numeric, &[precision]) => return self.with_modifiers(&[precision, 0]),
            (Numeric, &[precision, scale]) => {
                if !(1..=1000).contains(&precision) {
                    bail!(INVALID_PARAMETER_VALUE, "NUMERIC precision {precision} must be between 1 and 1000");
                } else if !(-1000..=1000).contains(&scale) {
                    bail!(INVALID_PARAMETER_VALUE, "NUMERIC scale {scale} must be between -1000 and 1000");
                }
                ((precision << 16) | (scale & 0x7ff)) as i32 + HEADER
            }
            (Time | Timetz | Timestamp | Timestamptz | Interval, &[precision]) => {
                if precision < 0 {
                    let name = self.typname().to_uppercase();
                    bail!(INVALID_PARAMETER_VALUE, "{name}({precision}) precision must not be negative");
                }
                precision.min(6) as i32 | if self.base == Interval { INTERVAL_ALL_FIELDS } else { 0 }
            }
            (Numeric, _) => bail!(INVALID_PARAMETER_VALUE, "invalid NUMERIC type modifier"),
            (Varchar | Bpchar | Bit | Varbit | Time | Timetz | Timestamp | Timestamptz | Interval, _) => {
                bail!(INVALID_PARAMETER_VALUE, "invalid type modifier")
            }
            _ => bail!(SYNTAX_ERROR, "type modifier is not allowed for type \"{}\"", self.typname()),
        };
        Ok(Type { modifier, ..self })
    }

    /// Reads a type as `regtype` input does, such as `varchar(10)[]`.
    pub fn parse_name(text: &str) -> Result<Type> {
        let invalid = || error!(SYNTAX_ERROR, "invalid type name \"{text}\"");
        let (mut rest, mut is_array) = (text.trim(), false);
        while let Some(unclosed) = rest.strip_suffix(']') {
            (rest, is_array) = (unclosed.rsplit_once('[').ok_or_else(invalid)?.0.trim_end(), true);
        }
        if let Some((element, word)) = rest.rsplit_once(' ')
            && word.eq_ignore_ascii_case("array")
        {
            (rest, is_array) = (element, true);
        }
        let (mut name, mut modifiers) = (rest.to_owned(), Vec::new());
        if let Some((before, after)) = rest.split_once('(') {
            let (list, after) = after.split_once(')').ok_or_else(invalid)?;
            for modifier in list.split(',') {
                modifiers.push(modifier.trim().parse().map_err(|_| invalid())?);
            }
            name = format!("{before} {after}");
        }
        let name = name.split_ascii_whitespace().collect::<Vec<_>>().join(" ");
        let name = if name.contains('"') { name } else { name.to_ascii_lowercase() };
        // The keyword means `bit(1)`, and the quoted name any length.
        if name == "bit" && modifiers.is_empty() {
            modifiers.push(1);
        }
        let name = match name.as_str() {
            "" => return Err(invalid()),
            "char" => "character".to_owned(),
            _ => name.replace('"', ""),
        };
        let ty = Type::named(name.strip_prefix("pg_catalog.").unwrap_or(&name), &modifiers)?;
        Ok(if is_array { ty.array() } else { ty })
    }

    /// The spelling of `format_type`, with the modifier.
    pub fn format(self) -> String {
        let spelling = self.entry().spelling;
        let name = if let Some((precision, scale)) = self.precision_scale() {
            format!("numeric({precision},{scale})")
        } else if let Some(length) = self.max_length().or(self.bit_length()).or(self.vector_dimensions()) {
            format!("{spelling}({length})")
        } else if let Some(fields) = self.interval_fields() {
            format!("interval {fields}{}", self.second_digits().map_or(String::new(), |digits| format!("({digits})")))
        } else if let Some(digits) = self.second_digits() {
            let (word, zone) = spelling.split_at(spelling.find(' ').unwrap_or(spelling.len()));
            format!("{word}({digits}){zone}")
        } else if self.base == Base::Bpchar {
            // A bare `character` would be read back as `character(1)`.
            "bpchar".to_owned()
        } else if self.base == Base::Bit {
            "\"bit\"".to_owned()
        } else {
            spelling.to_owned()
        };
        if self.is_array { name + "[]" } else { name }
    }

    pub const fn array(self) -> Type {
        Type { is_array: true, ..self }
    }

    /// The element type of an array or of one of the two vectors.
    pub fn element(self) -> Option<Type> {
        match self.scalar() {
            None => Some(Type { is_array: false, ..self }),
            Some(Base::Int2Vector) => Some(Type::INT2),
            Some(Base::OidVector) => Some(Type::OID),
            Some(_) => None,
        }
    }

    /// The base type, unless this is an array.
    pub fn scalar(self) -> Option<Base> {
        (!self.is_array).then_some(self.base)
    }

    /// Without its modifier and its collation.
    pub const fn unmodified(self) -> Type {
        Type { modifier: -1, ..self.uncollated() }
    }

    /// Whether both are the same type, perhaps with other modifiers, or an enum with other labels.
    pub fn is_same(self, other: Type) -> bool {
        match (self.base, other.base) {
            _ if self.is_array != other.is_array => false,
            (Base::Enum(_), Base::Enum(_))
            | (Base::Range(_), Base::Range(_))
            | (Base::Multirange(_), Base::Multirange(_)) => self.oid() == other.oid(),
            _ if self.relation().is_some() || other.relation().is_some() => self.relation() == other.relation(),
            _ if let Some((own, others)) = self.fields().zip(other.fields()) => {
                own.len() == others.len() && own.iter().zip(others).all(|(a, b)| a.0 == b.0 && a.1.is_same(b.1))
            }
            (own, others) => own == others,
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self.scalar(), Some(Base::Int2 | Base::Int4 | Base::Int8))
    }

    pub fn is_reg(self) -> bool {
        use Base::*;
        matches!(
            self.scalar(),
            Some(
                Regclass
                    | Regtype
                    | Regproc
                    | Regnamespace
                    | Regrole
                    | Regprocedure
                    | Regoper
                    | Regoperator
                    | Regconfig
                    | Regcollation
                    | Regdictionary
            )
        )
    }

    /// The `p` and `s` of `numeric(p, s)`.
    pub fn precision_scale(self) -> Option<(u32, i32)> {
        (self.base == Base::Numeric && self.modifier >= HEADER).then(|| {
            let packed = self.modifier - HEADER;
            ((packed >> 16) as u32, ((packed & 0x7ff) ^ 0x400) - 0x400)
        })
    }

    /// The `n` of `varchar(n)` and `char(n)`.
    pub fn max_length(self) -> Option<usize> {
        (matches!(self.base, Base::Varchar | Base::Bpchar) && self.modifier >= HEADER)
            .then(|| (self.modifier - HEADER) as usize)
    }

    /// The `n` of `bit(n)` and `bit varying(n)`.
    pub fn bit_length(self) -> Option<usize> {
        usize::try_from(self.modifier).ok().filter(|_| matches!(self.base, Base::Bit | Base::Varbit))
    }

    /// The `n` of `vector(n)`.
    pub fn vector_dimensions(self) -> Option<usize> {
        usize::try_from(self.modifier)
            .ok()
            .filter(|_| matches!(self.base, Base::Vector | Base::Halfvec | Base::Sparsevec))
    }

    /// What stands between the elements in the text of an array of it.
    pub fn delimiter(self) -> char {
        if self.base == Base::Box { ';' } else { ',' }
    }

    /// The `day to hour` of `interval day to hour`.
    pub(crate) fn interval_fields(self) -> Option<&'static str> {
        let restriction = INTERVAL_FIELDS.iter().find(|(_, bits)| self.modifier >> 16 == *bits);
        restriction.filter(|_| self.base == Base::Interval).map(|(fields, _)| *fields)
    }

    /// The `p` of `timestamp(p)`, `time(p)` and `interval(p)`.
    pub fn second_digits(self) -> Option<u32> {
        let digits = (self.modifier & 0xffff) as u32;
        (matches!(self.base, Base::Time | Base::Timetz | Base::Timestamp | Base::Timestamptz | Base::Interval)
            && digits <= 6)
            .then_some(digits)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.entry().spelling, if self.is_array { "[]" } else { "" })
    }
}
