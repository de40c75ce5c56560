//! The functions that make up values for masks. Equal arguments give equal results, but only under one key.

use hmac::{Hmac, KeyInit, Mac};
use minuet_storage::TreeId;
use minuet_types::{Base, Error, Result, Type, Value, interrupt};
use sha2::Sha256;

const ROUNDS: u8 = 10;
const CONSONANTS: &[u8] = b"bcdfghjklmnprstv";
const VOWELS: &[u8] = b"aeiou";
/// In an address, and so 80 bits.
const ADDRESS_LETTERS: usize = 16;

pub(crate) struct MaskKey(Hmac<Sha256>);

impl MaskKey {
    /// Whoever may mask values of their own choice in one database, or in a masked branch, learns nothing of the others.
    pub fn new(secret: &[u8], database: TreeId, masking: Option<&[u8]>) -> Result<MaskKey> {
        let keyed = |key: &[u8]| Hmac::new_from_slice(key).map(MaskKey).map_err(Error::internal);
        keyed(&keyed(secret)?.hash(&[&database.0.to_be_bytes(), masking.unwrap_or_default()]))
    }

    pub fn call(&self, function: &str, argument: &Value, ty: Type) -> Result<Value> {
        Ok(match (function, argument.as_str(), argument.as_int()) {
            ("fake_email", Some(text), _) => self.email(text).into(),
            ("fake_name", Some(text), _) => self.name(text).into(),
            ("fake_text", Some(text), _) => self.text(text)?.into(),
            ("fake_number", _, Some(number)) => self.number(number, ty)?.into(),
            _ => return Err(Error::unsupported(format_args!("the function {function}"))),
        })
    }

    fn hash(&self, parts: &[&[u8]]) -> [u8; 32] {
        let add =
            |mac: Hmac<Sha256>, part: &&[u8]| mac.chain_update((part.len() as u64).to_be_bytes()).chain_update(part);
        parts.iter().fold(self.0.clone(), add).finalize().into_bytes().into()
    }

    fn email(&self, real: &str) -> String {
        let letter = |byte: &u8| char::from(b"abcdefghijklmnopqrstuvwxyz234567"[usize::from(byte % 32)]);
        self.hash(&[b"email", real.as_bytes()])[..ADDRESS_LETTERS]
            .iter()
            .map(letter)
            .chain("@example.com".chars())
            .collect()
    }

    /// Two words of four syllables.
    fn name(&self, real: &str) -> String {
        let letter = |(at, byte): (usize, &u8)| {
            let choice = [CONSONANTS, VOWELS][at % 2];
            let letter = char::from(choice[usize::from(*byte) % choice.len()]);
            if at == 0 { letter.to_ascii_uppercase() } else { letter }
        };
        let word = |bytes: &[u8]| bytes.iter().enumerate().map(letter).collect::<String>();
        let hash = self.hash(&[b"name", real.as_bytes()]);
        format!("{} {}", word(&hash[..8]), word(&hash[8..16]))
    }

    /// Each digit becomes a digit, and each letter a letter of its case. Among ASCII texts that is one to one.
    fn text(&self, real: &str) -> Result<String> {
        let first_of = |symbol: char| match symbol {
            _ if symbol.is_ascii() && !symbol.is_ascii_alphanumeric() => symbol,
            _ if symbol.is_numeric() => '0',
            _ if symbol.is_uppercase() => 'A',
            _ => 'a',
        };
        let changed =
            real.chars().map(|symbol| (symbol, first_of(symbol))).filter(|(_, first)| first.is_alphanumeric());
        let place = |(symbol, first): (char, char)| {
            let radix = if first == '0' { 10 } else { 26 };
            (((u32::from(symbol) - u32::from(first)) % u32::from(radix)) as u8, radix)
        };
        let (mut places, radixes): (Vec<u8>, Vec<u8>) = changed.map(place).unzip();
        let shape: String =
            real.chars().map(|symbol| if symbol.is_ascii() { first_of(symbol) } else { symbol }).collect();
        self.permute(&mut places, &radixes, shape.as_bytes())?;
        let mut places = places.into_iter();
        let fake = |first: char| {
            first
                .is_alphanumeric()
                .then(|| places.next())
                .flatten()
                .map_or(first, |place| char::from(first as u8 + place))
        };
        Ok(real.chars().map(first_of).map(fake).collect())
    }

    /// One to one among the numbers with its sign and as many digits, whatever their type, except for the longest.
    fn number(&self, real: i64, ty: Type) -> Result<i64> {
        let largest = match ty.base {
            Base::Int2 => i16::MAX.into(),
            Base::Int4 => i32::MAX.into(),
            _ => i128::from(i64::MAX),
        };
        if real == 0 {
            return Ok(0);
        }
        let mut digits: Vec<u8> = real.unsigned_abs().to_string().bytes().map(|digit| digit - b'0').collect();
        let (radixes, least) = (vec![10; digits.len()], 10i128.pow(digits.len() as u32 - 1));
        // The real number is in range, so going round its cycle ends.
        loop {
            self.permute(&mut digits, &radixes, b"number")?;
            let size = digits.iter().fold(0, |size, digit| size * 10 + i128::from(*digit));
            if (least..=largest + i128::from(real < 0)).contains(&size) {
                return Ok((size * i128::from(real.signum())) as i64);
            }
        }
    }

    /// A Feistel network: each round adds to one half what the key makes of the other.
    fn permute(&self, places: &mut [u8], radixes: &[u8], tweak: &[u8]) -> Result<()> {
        let middle = places.len() / 2;
        for round in 0..ROUNDS {
            interrupt::poll()?;
            let (left, right) = places.split_at_mut(middle);
            let (changed, radixes, kept) =
                if round % 2 == 0 { (left, &radixes[..middle], right) } else { (right, &radixes[middle..], left) };
            let seed = self.hash(&[&[round], tweak, kept]);
            let blocks = std::iter::successors(Some(seed), |block| Some(self.hash(&[block])));
            let shifts =
                blocks.flat_map(|block| (0..8).map(move |at| u16::from_be_bytes([block[2 * at], block[2 * at + 1]])));
            for ((place, radix), shift) in changed.iter_mut().zip(radixes).zip(shifts) {
                *place = (*place + (shift % u16::from(*radix)) as u8) % radix;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn key(database: u64) -> MaskKey {
        MaskKey::new(b"secret", TreeId(database), None).unwrap()
    }

    #[test]
    fn numbers_keep_their_sign_and_length_and_none_collide() {
        let (key, all) = (key(1), (-120..1200).chain(32_700..=32_767).chain([i16::MIN.into()]));
        let mut seen = BTreeSet::new();
        for real in all {
            let fake = key.number(real, Type::INT2).unwrap();
            assert!(seen.insert(fake) && i16::try_from(fake).is_ok(), "{real}");
            assert_eq!((fake.signum(), fake.to_string().len()), (real.signum(), real.to_string().len()));
        }
        assert_eq!(key.number(4711, Type::INT4).unwrap(), key.number(4711, Type::INT8).unwrap());
        assert!(key.number(i64::MIN, Type::INT8).unwrap() < 0);
    }

    #[test]
    fn text_keeps_its_shape_and_none_collides() {
        let key = key(1);
        let fakes: BTreeSet<_> = (0..1000).map(|n| key.text(&format!("{:02}-{}", n / 10, n % 10)).unwrap()).collect();
        assert_eq!(fakes.len(), 1000);
        assert!(fakes.iter().all(|fake| fake.len() == 4 && fake.as_bytes()[2] == b'-'));
        let fake = key.text("Ægir 北京 ٣!").unwrap();
        assert!(fake.is_ascii() && fake.ends_with('!') && fake.starts_with(char::is_uppercase), "{fake}");
        assert_eq!(fake.len(), 10);
    }

    #[test]
    fn each_database_has_its_own_key() {
        assert_eq!(key(1).email("a@b.c"), key(1).email("a@b.c"));
        assert_ne!(key(1).email("a@b.c"), key(2).email("a@b.c"));
    }
}
