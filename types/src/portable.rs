//! How values, functions and settings travel to another process of a cluster. Nothing here is stored.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::functions::overloads;
use crate::{Encoding, Function, TimeZone, Value, stored};

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        stored::encode(self, &mut bytes);
        bytes.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
        stored::decode(&mut &Vec::<u8>::deserialize(deserializer)?[..]).map_err(D::Error::custom)
    }
}

impl Serialize for Function {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let overload = overloads(self.name).iter().position(|other| other == self);
        (self.name, overload, self.parameter_oids().collect::<Vec<_>>()).serialize(serializer)
    }
}

/// The parameters are compared too, since another build may have other overloads.
impl<'de> Deserialize<'de> for &'static Function {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<&'static Function, D::Error> {
        let (name, overload, parameters) = <(String, Option<usize>, Vec<u32>)>::deserialize(deserializer)?;
        let function = overload.and_then(|overload| overloads(&name).get(overload));
        function.filter(|function| function.parameter_oids().eq(parameters)).ok_or_else(|| D::Error::custom(name))
    }
}

impl Serialize for TimeZone {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.name().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for TimeZone {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<TimeZone, D::Error> {
        let name = String::deserialize(deserializer)?;
        TimeZone::region(&name).ok_or_else(|| D::Error::custom(name))
    }
}

impl Serialize for Encoding {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.name().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Encoding {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Encoding, D::Error> {
        let name = String::deserialize(deserializer)?;
        Encoding::named(&name).ok().flatten().ok_or_else(|| D::Error::custom(name))
    }
}
