//! Which types are ranges, and of what.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::interned::Interner;
use crate::limits::MAX_NAME_BYTES;
use crate::{Base, Result, Type, quote_ident};

/// Each built-in range, its multirange and its subtype.
const BUILT_IN: [[Type; 3]; 6] = [
    [Type::INT4RANGE, Type::INT4MULTIRANGE, Type::INT4],
    [Type::INT8RANGE, Type::INT8MULTIRANGE, Type::INT8],
    [Type::NUMRANGE, Type::NUMMULTIRANGE, Type::NUMERIC],
    [Type::TSRANGE, Type::TSMULTIRANGE, Type::TIMESTAMP],
    [Type::TSTZRANGE, Type::TSTZMULTIRANGE, Type::TIMESTAMPTZ],
    [Type::DATERANGE, Type::DATEMULTIRANGE, Type::DATE],
];

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TypeIdentity {
    pub oid: u32,
    pub array_oid: u32,
    pub name: String,
}

/// A user's range type, with its multirange.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RangeDefinition {
    pub range: TypeIdentity,
    pub multirange: TypeIdentity,
    pub subtype: Type,
}

#[derive(PartialEq, Eq, Hash)]
struct Interned {
    definition: RangeDefinition,
    /// The array's name and the spelling, of the range and then of the multirange.
    names: [[String; 2]; 2],
}

const INTERNED_BYTES: usize = size_of::<Interned>() + 6 * MAX_NAME_BYTES;

static RANGES: Interner<Interned> = Interner::new();

impl From<RangeDefinition> for Interned {
    fn from(definition: RangeDefinition) -> Interned {
        let names = [&definition.range, &definition.multirange]
            .map(|each| [format!("_{}", each.name), quote_ident(&each.name)]);
        Interned { definition, names }
    }
}

/// One definition of a user's range type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RangeId(u32);

impl RangeId {
    /// With the array's name and the spelling.
    pub(crate) fn identity(self, of_multirange: bool) -> (&'static TypeIdentity, &'static [String; 2]) {
        let Interned { definition, names } = RANGES.get(self.0);
        (if of_multirange { &definition.multirange } else { &definition.range }, &names[usize::from(of_multirange)])
    }
}

impl Serialize for RangeId {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        RANGES.get(self.0).definition.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for RangeId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<RangeId, D::Error> {
        Ok(RangeId(RANGES.restore(RangeDefinition::deserialize(deserializer)?.into(), INTERNED_BYTES)))
    }
}

impl Type {
    pub fn range(definition: RangeDefinition) -> Result<Type> {
        Ok(Type::of(Base::Range(RangeId(RANGES.admit(definition.into(), INTERNED_BYTES)?))))
    }

    /// Of a user's range or multirange, or of the elements of an array of either.
    pub fn range_definition(self) -> Option<&'static RangeDefinition> {
        if let Base::Range(id) | Base::Multirange(id) = self.base { Some(&RANGES.get(id.0).definition) } else { None }
    }

    /// For a range or a multirange: the range, the multirange and the subtype.
    pub fn range_family(self) -> Option<[Type; 3]> {
        match self.scalar()? {
            Base::Range(id) | Base::Multirange(id) => {
                Some([Type::of(Base::Range(id)), Type::of(Base::Multirange(id)), RANGES.get(id.0).definition.subtype])
            }
            base => BUILT_IN.into_iter().find(|[range, multirange, _]| range.base == base || multirange.base == base),
        }
    }

    /// None unless this is a range.
    pub fn multirange_type(self) -> Option<Type> {
        self.range_family().filter(|[range, ..]| range.base == self.base).map(|[_, multirange, _]| multirange)
    }

    pub fn is_multirange(self) -> bool {
        self.range_family().is_some_and(|[_, multirange, _]| multirange.base == self.base)
    }
}
