//! Times and sizes on the command line, in PostgreSQL's units.

pub fn seconds(text: &str) -> Result<u64, String> {
    parse(text, &[("s", 1), ("min", 60), ("h", 3600), ("d", 86_400)])
}

pub fn milliseconds(text: &str) -> Result<u64, String> {
    parse(text, &[("ms", 1), ("s", 1000), ("min", 60_000)])
}

pub fn bytes(text: &str) -> Result<u64, String> {
    parse(text, &[("kB", 1 << 10), ("MB", 1 << 20), ("GB", 1 << 30), ("TB", 1 << 40)])
}

/// Only zero needs no unit.
fn parse(text: &str, units: &[(&str, u64)]) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let scale = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim())).map(|(_, scale)| *scale);
    let value = number.parse::<u64>().ok().zip(scale).and_then(|(number, scale)| number.checked_mul(scale));
    value.or((text == "0").then_some(0)).ok_or_else(|| {
        let names: Vec<&str> = units.iter().map(|(name, _)| *name).collect();
        format!("expected a whole number and one of the units {}", names.join(", "))
    })
}
