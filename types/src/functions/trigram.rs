//! What the functions and operators of `pg_trgm` are made of.

use super::registry::Registry;
use crate::trigram::{self, Trigram, trigrams};
use crate::{Env, Result, Value, memo};

/// A type of its own, for [`memo`].
struct Sought(Vec<Trigram>);

pub(super) fn declare(r: &mut Registry) {
    r.scalar("trigram_similarity", similarity);
    r.scalar("trigram_distance", |left: &str, right: &str| similarity(left, right).map(|similarity| 1.0 - similarity));
    r.scalar("trigram_similar", |left: &str, right: &str, env: &Env| {
        similarity(left, right).map(|similarity| f64::from(similarity) >= env.search().similarity_threshold)
    });
    for (is_strict, [measure, test, distance], [mirrored_test, mirrored_distance]) in [
        (
            false,
            ["trigram_word_similarity", "trigram_word_in", "trigram_word_distance"],
            ["trigram_has_word", "trigram_distance_to_word"],
        ),
        (
            true,
            ["trigram_strict_similarity", "trigram_strictly_in", "trigram_strict_distance"],
            ["trigram_strictly_has", "trigram_distance_to_strict"],
        ),
    ] {
        let of = move |sought: &str, text: &str| trigram::word_similarity(&kept(sought)?.0, text, is_strict);
        let passes = move |similarity: f32, env: &Env| {
            f64::from(similarity)
                >= if is_strict {
                    env.search().strict_word_similarity_threshold
                } else {
                    env.search().word_similarity_threshold
                }
        };
        r.scalar(measure, of);
        r.scalar(test, move |sought: &str, text: &str, env: &Env| {
            of(sought, text).map(|similarity| passes(similarity, env))
        });
        r.scalar(mirrored_test, move |text: &str, sought: &str, env: &Env| {
            of(sought, text).map(|similarity| passes(similarity, env))
        });
        r.scalar(distance, move |sought: &str, text: &str| of(sought, text).map(|similarity| 1.0 - similarity));
        r.scalar(mirrored_distance, move |text: &str, sought: &str| {
            of(sought, text).map(|similarity| 1.0 - similarity)
        });
    }
    r.dynamic("trigram_list", "text -> _text", |_, a| {
        let spell = |trigram: Trigram| match trigram.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b' ') {
            true => String::from_utf8_lossy(&trigram).into_owned().into(),
            false => format!("0x{:02x}{:02x}{:02x}", trigram[0], trigram[1], trigram[2]).into(),
        };
        let mut all = trigrams(a[0].str()?);
        all.sort_by_key(|trigram| trigram.map(|byte| byte as i8));
        Ok(Value::array(all.into_iter().map(spell).collect()))
    });
}

fn kept(text: &str) -> Result<std::rc::Rc<Sought>> {
    memo::parsed(text, |text| Ok(Sought(trigrams(text))))
}

/// The right side is usually the constant.
fn similarity(left: &str, right: &str) -> Result<f32> {
    Ok(trigram::similarity(&trigrams(left), &kept(right)?.0))
}
