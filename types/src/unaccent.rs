//! Removing accents. Latin letters and punctuation become ASCII, and other scripts stay themselves.

use icu_normalizer::DecomposingNormalizerBorrowed;
use icu_properties::CodePointMapData;
use icu_properties::props::{GeneralCategory, GeneralCategoryGroup};

pub(crate) fn is_mark(letter: char) -> bool {
    GeneralCategoryGroup::Mark.contains(CodePointMapData::<GeneralCategory>::new().get(letter))
}

pub(crate) fn unaccent(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter {
            '\u{300}'..='\u{362}' => {}
            '©' => plain += "(C)",
            '®' => plain += "(R)",
            '×' => plain.push('*'),
            'Þ' => plain += "TH",
            'Ŋ' => plain.push('N'),
            'ŋ' => plain.push('n'),
            '‐'..='―' | '−' => plain.push('-'),
            'Ά'..='ώ' | 'Ἀ'..='ῼ' | 'Ё' | 'ё' => {
                plain.extend(
                    DecomposingNormalizerBorrowed::new_nfd()
                        .normalize_iter([letter].into_iter())
                        .filter(|part| !is_mark(*part)),
                );
            }
            '¡'
            | '«'
            | '±'
            | '»'..='ž'
            | 'ƀ'..='ɏ'
            | 'Ḁ'..='ỿ'
            | '‘'..='‟'
            | '…'
            | '‹'
            | '›'
            | 'ﬀ'..='ﬆ'
            | '！'..='～'
                if !"Əə".contains(letter) =>
            {
                plain += deunicode::deunicode_char(letter).unwrap_or(letter.encode_utf8(&mut [0; 4]));
            }
            _ => plain.push(letter),
        }
    }
    plain
}
