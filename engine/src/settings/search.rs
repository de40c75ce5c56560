//! The settings of text search and of `pg_trgm`.

use std::sync::Arc;

use minuet_types::search::BuiltIn;
use minuet_types::{Result, SearchSettings, split_name};

use super::Settings;
use super::definitions::{Definition, setting};

pub(super) static SEARCH: &[Definition] = &[
    setting(
        "default_text_search_config",
        "pg_catalog.simple",
        "The configuration for calls that name none.",
        |settings, _, value| {
            let name = BuiltIn::with_configuration(value)
                .map_or_else(|_| value.to_owned(), |own| format!("pg_catalog.{}", own.name));
            own(settings).configuration.clone_from(&name);
            Ok(split_name(value).map(|_| name))
        },
    ),
    setting("pg_trgm.similarity_threshold", "0.3", "The least similarity for %.", |settings, _, value| {
        threshold(value, &mut own(settings).similarity_threshold)
    }),
    setting("pg_trgm.word_similarity_threshold", "0.6", "The least similarity for <%.", |settings, _, value| {
        threshold(value, &mut own(settings).word_similarity_threshold)
    }),
    setting(
        "pg_trgm.strict_word_similarity_threshold",
        "0.5",
        "The least similarity for <<%.",
        |settings, _, value| threshold(value, &mut own(settings).strict_word_similarity_threshold),
    ),
];

fn own(settings: &mut Settings) -> &mut SearchSettings {
    Arc::make_mut(Arc::make_mut(&mut settings.binding).search.get_or_insert_default())
}

fn threshold(value: &str, place: &mut f64) -> Result<Option<String>> {
    let share = value.trim().parse().ok().filter(|share| (0.0..=1.0).contains(share));
    *place = share.unwrap_or(*place);
    Ok(share.map(|share| share.to_string()))
}
