//! Functions and operators of `macaddr` and `macaddr8`.

use super::registry::Registry;
use crate::{Result, Value};

const UNARY: &str = "macaddr -> macaddr | macaddr8 -> macaddr8";
const BINARY: &str = "macaddr macaddr -> macaddr | macaddr8 macaddr8 -> macaddr8";

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("~", UNARY, |_, a| each_byte(&a[0], |_, byte| !byte));
    r.dynamic("trunc", UNARY, |_, a| each_byte(&a[0], |at, byte| if at < 3 { byte } else { 0 }));
    r.dynamic("macaddr8_set7bit", "macaddr8 -> macaddr8", |_, a| {
        each_byte(&a[0], |at, byte| if at == 0 { byte | 2 } else { byte })
    });
    r.dynamic("&", BINARY, |_, a| a[1].bytes().and_then(|other| each_byte(&a[0], |at, byte| byte & other[at])));
    r.dynamic("|", BINARY, |_, a| a[1].bytes().and_then(|other| each_byte(&a[0], |at, byte| byte | other[at])));
}

fn each_byte(address: &Value, change: impl Fn(usize, u8) -> u8) -> Result<Value> {
    Ok(Vec::from_iter(address.bytes()?.iter().enumerate().map(|(at, byte)| change(at, *byte))).into())
}
