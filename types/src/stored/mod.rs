//! How values lie on disk: compactly in rows ([`encode`]), and in sort order in index keys ([`encode_key`]).
//!
//! Both formats are permanent: a change needs a new kind or a new marker, never a new meaning for an old one.
//!
//! # Rows
//!
//! A value is a header byte and a payload. The header's high four bits are the kind, and its low four the payload's
//! length; 15 there means that the length follows in LEB128. So a value can be skipped without knowing its kind. An
//! *integer* below is little-endian two's complement in the fewest bytes, none for zero.
//!
//! | Kind | Value | Payload |
//! |---|---|---|
//! | 0 | null | none |
//! | 1, 2 | boolean, integer | an integer |
//! | 3 | float | IEEE 754 double, little-endian |
//! | 4 | numeric with a 128-bit mantissa and a scale below 256 | the scale byte, then the mantissa as an integer |
//! | 5, 6, 7 | text, padded text, bytes | the bytes |
//! | 8, 9, 10 | date, time, timestamp | an integer |
//! | 11 | interval | months, days and microseconds, as three values |
//! | 12 | UUID | 16 bytes |
//! | 13 | any other numeric | its text |
//! | 14 | `jsonb` | its text |
//! | 15, payload byte 0 | array | as values: the number of dimensions, each lower bound and length, the elements |
//! | 15, payload byte 1 | record | as values: each field's type OID and the field |
//! | 15, payload byte 2 | enum | the label's rank as an IEEE 754 single, little-endian, then its text |
//! | 15, payload byte 3 | `timetz` | as values: the time, and the zone's seconds west |
//! | 15, payload byte 4 | `inet`, `cidr` | the protocol's binary form |
//! | 15, payload byte 5 | a large value that is stored apart | the reference to it |
//! | 15, payload byte 6 | range, multirange | as values, for each span: 1 if it includes its lower bound plus 2 if its upper, and both bounds, null for none |
//!
//! Any other type is held as one of these kinds. Its module says which, and that is as permanent as this table.
//!
//! # Keys
//!
//! The keys of values of one type compare as the values do, equal values have equal keys, and no key is a prefix of
//! another, so keys can be concatenated. Null is [`NULL_FIRST`] or [`NULL_LAST`]; any other key starts strictly
//! between the two. A descending key is the ascending one with every bit flipped. Keys are never decoded.
//! Text is first replaced by its collation's sort key, which in byte order is the text itself.
//!
//! | Value | Key |
//! |---|---|
//! | boolean, integer, date, time, timestamp | `0x80 + n`, or `0x7F - n` if negative, then the `n` significant bytes, big-endian |
//! | interval | the same, of its span in microseconds |
//! | float | `0x40`, then 8 bytes: the bits, all flipped if negative, else the sign flipped; all ones for NaN |
//! | text, bytes | `0x40`, the bytes with 0 as `01 01` and 1 as `01 02`, then 0; padded text loses its padding |
//! | enum | the rank as a float key, then the label as a text key |
//! | `timetz` | the time in Greenwich and the zone's seconds west, as integer keys |
//! | `inet`, `cidr` | `0x40` for version 4 or `0x41` for 6, the network's address, the prefix length, the address |
//! | range, multirange | `0x40`, each bound, then 0. A bound is `0x3F` or `0x41` if it is absent, or else `0x40`, its key, and 1 if it lies after that value or else 0 |
//! | UUID | `0x40`, then 16 bytes |
//! | numeric | `0x10` to `0x15` for -∞, negative, zero, positive, ∞, NaN; for negative (flipped) and positive, the decimal exponent as an integer key, each pair of significant digits plus 1, then 0 |
//! | array, record | `0x40`, the keys of the members with nulls last, then 0; an array adds its number of dimensions, lengths and lower bounds |
//! | `jsonb` | `0x20` to `0x25` for null, string, number, boolean, array, object; then the scalar's key, or the count and the members' keys; an empty top-level array is `0x1F` |

mod bytes;
mod jsonb;
pub(crate) mod key;
mod row;
mod text;

pub(crate) use self::bytes::{decode_bytes, encode_bytes};
pub use self::jsonb::{JsonPart, JsonPath};
pub use self::key::{NULL_FIRST, NULL_LAST, encode_key};
pub use self::row::{Raw, decode, decode_raw, encode, skip, take_reference};
pub use self::text::encode_text;
