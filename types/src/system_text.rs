//! The text forms of the types that only system catalogs hold: `tid`, `pg_lsn`, `aclitem` and `pg_snapshot`.

use crate::binary::{malformed, take};
use crate::{Error, Result, Type, Value};

/// In the order in which they are written.
const PRIVILEGES: &str = "arwdDxtXUCTcsA";

/// A `tid` is held as its block, followed by 16 bits for the place in it.
pub fn parse_tid(text: &str) -> Option<Value> {
    let (block, place) = text.trim_ascii().strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
    let (block, place) = (block.trim_ascii().parse::<u32>().ok()?, place.trim_ascii().parse::<u16>().ok()?);
    Some(Value::Int(i64::from(block) << 16 | i64::from(place)))
}

pub fn format_tid(tid: i64) -> String {
    format!("({},{})", tid >> 16, tid as u16)
}

/// A `pg_lsn` is unsigned. It is held with its highest bit flipped, so that it sorts as an integer.
pub fn parse_lsn(text: &str) -> Option<Value> {
    let half = |hex: &str| u32::from_str_radix(hex, 16).ok().filter(|_| hex.len() <= 8 && !hex.starts_with('+'));
    let (high, low) = text.split_once('/')?;
    Some(Value::Int((i64::from(half(high)?) << 32 | i64::from(half(low)?)) ^ i64::MIN))
}

pub fn format_lsn(lsn: i64) -> String {
    format!("{:X}/{:X}", ((lsn ^ i64::MIN) >> 32) as u32, lsn as u32)
}

/// Checks the form `grantee=privileges/grantor` and orders the privileges. Whether the roles exist is not known here.
pub fn parse_aclitem(text: &str) -> Result<Value> {
    let invalid = || Error::invalid_text(Type::ACLITEM, text);
    let mut is_quoted = false;
    let is_separator = |character| {
        is_quoted ^= character == '"';
        character == '=' && !is_quoted
    };
    let (grantee, rest) = text.trim_ascii().split_once(is_separator).ok_or_else(invalid)?;
    let (modes, grantor) = rest.split_once('/').filter(|(_, grantor)| !grantor.is_empty()).ok_or_else(invalid)?;
    if modes.contains(|mode| mode != '*' && !PRIVILEGES.contains(mode)) {
        bail!(INVALID_TEXT_REPRESENTATION, "invalid mode character: must be one of \"{PRIVILEGES}\"");
    }
    let held = PRIVILEGES.chars().filter(|&mode| modes.contains(mode));
    let modes: String =
        held.map(|mode| Some(format!("{mode}*")).filter(|both| modes.contains(both)).unwrap_or(mode.into())).collect();
    Ok(format!("{grantee}={modes}/{grantor}").into())
}

/// `xmin:xmax:running,…`
pub struct Snapshot {
    pub xmin: u64,
    pub xmax: u64,
    pub running: Vec<u64>,
}

impl Snapshot {
    pub fn parse(text: &str) -> Option<Snapshot> {
        let (xmin, rest) = text.split_once(':')?;
        let (xmax, running) = rest.split_once(':')?;
        let running = running.split_terminator(',').map(|xid| xid.parse().ok()).collect::<Option<_>>()?;
        Snapshot { xmin: xmin.parse().ok()?, xmax: xmax.parse().ok()?, running }.checked()
    }

    fn checked(mut self) -> Option<Snapshot> {
        self.running.dedup();
        let is_within = self.running.is_sorted() && self.running.iter().all(|xid| (self.xmin..self.xmax).contains(xid));
        (is_within && (1..=self.xmax).contains(&self.xmin)).then_some(self)
    }

    pub fn to_value(&self) -> Value {
        format!("{}:{}:{}", self.xmin, self.xmax, Vec::from_iter(self.running.iter().map(u64::to_string)).join(","))
            .into()
    }

    pub fn read_binary(bytes: &mut &[u8]) -> Result<Snapshot> {
        let count = u32::from_be_bytes(take(bytes)?);
        let mut xid = || take(bytes).map(u64::from_be_bytes);
        let (xmin, xmax) = (xid()?, xid()?);
        Snapshot { xmin, xmax, running: (0..count).map(|_| xid()).collect::<Result<_>>()? }
            .checked()
            .ok_or_else(malformed)
    }

    pub fn write_binary(&self, out: &mut Vec<u8>) {
        out.extend((self.running.len() as u32).to_be_bytes());
        out.extend([self.xmin, self.xmax].iter().chain(&self.running).flat_map(|xid| xid.to_be_bytes()));
    }
}
