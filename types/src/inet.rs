//! `inet` and `cidr`: an address and the length of its network prefix.

use std::cmp::Ordering;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::{Base, Error, Result, Type};

/// The address families as the binary format numbers them.
const FAMILIES: [u8; 2] = [2, 3];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inet {
    pub(crate) is_v6: bool,
    pub(crate) prefix: u8,
    /// A version 4 address takes the first four.
    octets: [u8; 16],
}

/// The highest `bits` bits.
fn mask(bits: u8) -> u128 {
    !u128::MAX.checked_shr(bits.into()).unwrap_or(0)
}

impl From<IpAddr> for Inet {
    fn from(address: IpAddr) -> Inet {
        match address.to_canonical() {
            IpAddr::V4(v4) => Inet { is_v6: false, prefix: 32, octets: (u128::from(v4.to_bits()) << 96).to_be_bytes() },
            IpAddr::V6(v6) => Inet { is_v6: true, prefix: 128, octets: v6.octets() },
        }
    }
}

impl Inet {
    pub(crate) fn width(self) -> u8 {
        if self.is_v6 { 128 } else { 32 }
    }

    /// The address, starting at the highest bit.
    pub(crate) fn bits(self) -> u128 {
        u128::from_be_bytes(self.octets)
    }

    pub(crate) fn with_bits(self, bits: u128) -> Inet {
        Inet { octets: (bits & mask(self.width())).to_be_bytes(), ..self }
    }

    pub(crate) fn netmask(self) -> u128 {
        mask(self.prefix)
    }

    pub(crate) fn network(self) -> Inet {
        self.with_bits(self.bits() & self.netmask())
    }

    pub(crate) fn host(self) -> Inet {
        Inet { prefix: self.width(), ..self }
    }

    /// Whether `other` is this network or lies within it.
    pub(crate) fn covers(self, other: Inet) -> bool {
        self.is_v6 == other.is_v6 && self.prefix <= other.prefix && (self.bits() ^ other.bits()) & self.netmask() == 0
    }

    pub(crate) fn sort_key(self) -> (bool, [u8; 16], u8, [u8; 16]) {
        (self.is_v6, self.network().octets, self.prefix, self.octets)
    }

    pub(crate) fn parse(text: &str, ty: Type) -> Result<Inet> {
        let is_cidr = ty.base == Base::Cidr;
        let inet = Inet::read(text, is_cidr).ok_or_else(|| Error::invalid_text(ty, text))?;
        if is_cidr && inet != inet.network() {
            return Err(error!(INVALID_TEXT_REPRESENTATION, "invalid cidr value: \"{text}\"")
                .with_detail("Value has bits set to right of mask."));
        }
        Ok(inet)
    }

    fn read(text: &str, is_cidr: bool) -> Option<Inet> {
        let number = |digits: &str| digits.parse::<u8>().ok().filter(|_| !digits.starts_with('+'));
        let (address, prefix) = match text.split_once('/') {
            Some((address, prefix)) => (address, Some(number(prefix)?)),
            None => (text, None),
        };
        let inet = if address.contains(':') {
            Inet { is_v6: true, prefix: prefix.unwrap_or(128), octets: address.parse::<Ipv6Addr>().ok()?.octets() }
        } else {
            let given: Vec<u8> = address.splitn(5, '.').map(number).collect::<Option<_>>()?;
            let mut octets = [0; 16];
            octets[..4].get_mut(..given.len())?.copy_from_slice(&given);
            let given_bits = 8 * given.len() as u8;
            let prefix = match prefix {
                // Without a length, a network has that of its historical class.
                None if is_cidr => match given[0] {
                    ..128 => given_bits,
                    128..192 => given_bits.max(16),
                    192..224 => given_bits.max(24),
                    224..240 if given_bits == 8 => 4,
                    224..240 => given_bits,
                    240.. => 32,
                },
                _ => prefix.or(Some(32)).filter(|prefix| is_cidr || prefix / 8 <= given_bits / 8)?,
            };
            Inet { is_v6: false, prefix, octets }
        };
        (inet.prefix <= inet.width()).then_some(inet)
    }

    pub(crate) fn format(self, always_with_prefix: bool) -> String {
        let v4 = |bits: u128| Ipv4Addr::from_bits(bits as u32);
        let address = match self.bits() {
            bits if !self.is_v6 => v4(bits >> 96).to_string(),
            bits @ 0x1_0000..=0xffff_ffff => format!("::{}", v4(bits)),
            bits => Ipv6Addr::from_bits(bits).to_string(),
        };
        if always_with_prefix || self.prefix < self.width() { format!("{address}/{}", self.prefix) } else { address }
    }

    pub(crate) fn to_binary(self, is_cidr: bool) -> Vec<u8> {
        let length = self.width() / 8;
        let header = [FAMILIES[usize::from(self.is_v6)], self.prefix, is_cidr.into(), length];
        [&header[..], &self.octets[..length.into()]].concat()
    }

    pub(crate) fn from_binary(bytes: &[u8]) -> Option<Inet> {
        let ([family, prefix, _, length], address) = bytes.split_first_chunk()?;
        let is_v6 = FAMILIES.iter().position(|known| known == family)? == 1;
        let mut inet = Inet { is_v6, prefix: *prefix, octets: [0; 16] };
        inet.octets.get_mut(..address.len())?.copy_from_slice(address);
        (*prefix <= inet.width() && *length == inet.width() / 8 && address.len() == usize::from(*length))
            .then_some(inet)
    }
}

impl Ord for Inet {
    fn cmp(&self, other: &Inet) -> Ordering {
        self.sort_key().cmp(&other.sort_key())
    }
}

impl PartialOrd for Inet {
    fn partial_cmp(&self, other: &Inet) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
