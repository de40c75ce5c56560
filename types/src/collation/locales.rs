//! The names of locales, and the collations that every database has.

use std::sync::LazyLock;

use icu_collator::options::{AlternateHandling, CaseLevel, CollatorOptions, Strength};
use icu_collator::{Collator, CollatorBorrowed};
use icu_locale_core::Locale;

use super::CollationDefinition;
use crate::Result;

/// Stored definitions hold the oids, which follow from the order. So a new locale goes at the end.
const LOCALES: &str = "\
    en_US en_GB en_AU en_CA en_IN en_IE en_NZ en_SG en_ZA af_ZA ar_EG ar_SA be_BY bg_BG bn_BD ca_ES cs_CZ cy_GB da_DK \
    de_DE de_AT de_CH el_GR es_ES es_AR es_CL es_CO es_MX es_PE et_EE eu_ES fa_IR fi_FI fr_FR fr_BE fr_CA fr_CH ga_IE \
    gl_ES he_IL hi_IN hr_HR hu_HU hy_AM id_ID is_IS it_IT ja_JP ka_GE kk_KZ ko_KR lt_LT lv_LV mk_MK ms_MY nb_NO nl_NL \
    nl_BE nn_NO pl_PL pt_PT pt_BR ro_RO ru_RU sk_SK sl_SI sq_AL sr_RS sv_SE sw_KE ta_IN th_TH tr_TR uk_UA ur_PK uz_UZ \
    vi_VN zh_CN zh_HK zh_TW";
const FIRST_LOCALE_OID: u32 = 14_000;

pub(super) static BUILT_IN: LazyLock<Vec<CollationDefinition>> = LazyLock::new(|| {
    let new = |oid, name: &str, locale: &str| CollationDefinition {
        oid,
        name: name.to_owned(),
        locale: locale.to_owned(),
        is_icu: name.ends_with("-x-icu") || name == "unicode",
        is_deterministic: true,
    };
    let mut all = vec![new(950, "C", "C"), new(951, "POSIX", "POSIX"), new(962, "ucs_basic", "C")];
    all.extend([new(963, "unicode", "und"), new(811, "pg_c_utf8", "C.UTF-8"), new(13_990, "und-x-icu", "und")]);
    all.extend([new(13_991, "C.utf8", "C.utf8"), new(13_992, "C.UTF-8", "C.UTF-8")]);
    for (locale, oid) in LOCALES.split(' ').zip((FIRST_LOCALE_OID..).step_by(5)) {
        let (tag, language, encoded) = (locale.replace('_', "-"), &locale[..2], format!("{locale}.utf8"));
        all.extend([new(oid, locale, &encoded), new(oid + 1, &encoded, &encoded)]);
        all.extend([new(oid + 2, &format!("{locale}.UTF-8"), &encoded), new(oid + 3, &format!("{tag}-x-icu"), &tag)]);
        if all.iter().all(|known| known.locale != language) {
            all.push(new(oid + 4, &format!("{language}-x-icu"), language));
        }
    }
    all
});

/// None if the locale orders text by its bytes.
pub(super) fn collator(name: &str) -> Result<Option<CollatorBorrowed<'static>>> {
    if matches!(name.split('.').next(), Some("C" | "POSIX")) {
        return Ok(None);
    }
    let invalid = || error!(INVALID_PARAMETER_VALUE, "could not create locale \"{name}\"");
    let tag = language_tag(name).ok_or_else(invalid)?;
    let mut options = CollatorOptions::default();
    let settings: Vec<&str> = tag.split_once("-u-").map_or(Vec::new(), |(_, rest)| rest.split('-').collect());
    for (at, key) in settings.iter().enumerate() {
        match (*key, settings.get(at + 1).copied()) {
            ("ks", Some("level1")) => options.strength = Some(Strength::Primary),
            ("ks", Some("level2")) => options.strength = Some(Strength::Secondary),
            ("ks", Some("level3")) => options.strength = Some(Strength::Tertiary),
            ("ks", Some("level4")) => options.strength = Some(Strength::Quaternary),
            ("ks", Some("identic")) => options.strength = Some(Strength::Identical),
            ("ka", Some("shifted")) => options.alternate_handling = Some(AlternateHandling::Shifted),
            ("kc", value) if value != Some("false") => options.case_level = Some(CaseLevel::On),
            ("kb" | "kr" | "kv", _) => bail!(FEATURE_NOT_SUPPORTED, "the collation setting \"{key}\" is not supported"),
            _ => {}
        }
    }
    let locale: Locale = tag.parse().map_err(|_| invalid())?;
    Collator::try_new(locale.into(), options).map(Some).map_err(|_| invalid())
}

/// From a name such as `de_DE.UTF-8`, `English_United States.1252` or `de@collation=phonebook`.
fn language_tag(name: &str) -> Option<String> {
    let (locale, keywords) = name.split_once('@').unwrap_or((name, ""));
    let locale = locale.split('.').next()?.to_ascii_lowercase().replace('_', "-");
    let windows = WINDOWS_LANGUAGES.split(' ').filter_map(|pair| pair.split_once('='));
    let mut windows = windows.filter(|(language, _)| locale.starts_with(language));
    let mut tag = match windows.next() {
        Some((_, code)) => code.to_owned(),
        None if locale.is_empty() || locale == "root" => "und".to_owned(),
        None => locale,
    };
    for (key, value) in keywords.to_ascii_lowercase().split(';').filter_map(|keyword| keyword.split_once('=')) {
        let short = |word: &str| {
            let mut pairs = KEYWORDS.split(' ').filter_map(|pair| pair.split_once('='));
            pairs.find(|(long, _)| *long == word).map(|(_, short)| short)
        };
        let introduction = if tag.contains("-u-") { "" } else { "-u" };
        tag += &format!("{introduction}-{}-{}", short(key)?, short(value).unwrap_or(value));
    }
    Some(tag)
}

const WINDOWS_LANGUAGES: &str = "\
    english=en german=de french=fr spanish=es portuguese=pt italian=it dutch=nl russian=ru polish=pl czech=cs \
    swedish=sv danish=da finnish=fi norwegian=nb turkish=tr greek=el hungarian=hu romanian=ro ukrainian=uk chinese=zh \
    japanese=ja korean=ko vietnamese=vi indonesian=id thai=th arabic=ar hebrew=he";

/// ICU's older keywords and values, and their forms in a language tag.
const KEYWORDS: &str = "\
    collation=co colstrength=ks colnumeric=kn colcasefirst=kf colcaselevel=kc colalternate=ka colbackwards=kb \
    colreorder=kr colnormalization=kk phonebook=phonebk traditional=trad primary=level1 secondary=level2 \
    tertiary=level3 quaternary=level4 identical=identic yes=true no=false non-ignorable=noignore";
