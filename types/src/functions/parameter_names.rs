//! The names by which a call can give a built-in function its arguments, as in `make_interval(days => 3)`.

/// Functions, and their parameters in order. One that a call may skip has its default after `=`.
const NAMES: &[(&str, &str)] = &[
    (
        "jsonb_path_exists jsonb_path_match jsonb_path_query jsonb_path_query_array jsonb_path_query_first jsonb_path_exists_tz \
     jsonb_path_match_tz jsonb_path_query_tz jsonb_path_query_array_tz jsonb_path_query_first_tz",
        "target path vars={} silent=false",
    ),
    ("parse_ident", "str strict=true"),
    ("make_interval", "years=0 months=0 weeks=0 days=0 hours=0 mins=0 secs=0"),
    ("make_date", "year month day"),
    ("make_time", "hour min sec"),
    ("make_timestamp", "year month mday hour min sec"),
    ("make_timestamptz", "year month mday hour min sec timezone"),
    ("jsonb_set", "jsonb_in path replacement create_if_missing=true"),
    ("jsonb_set_lax", "jsonb_in path replacement create_if_missing=true null_value_treatment=use_json_null"),
    ("jsonb_insert", "jsonb_in path replacement insert_after=false"),
    ("json_populate_record json_populate_recordset", "base from_json"),
    ("json_each json_each_text json_array_elements json_array_elements_text", "from_json"),
    ("jsonb_each jsonb_each_text jsonb_array_elements jsonb_array_elements_text", "from_json"),
];

/// Each parameter's name, and the text of its default. Most functions have no names.
pub fn named_parameters(function: &str) -> Vec<(&'static str, Option<&'static str>)> {
    let found = NAMES.iter().find(|(functions, _)| functions.split(' ').any(|name| name == function));
    let split = |word: &'static str| word.split_once('=').map_or((word, None), |(name, default)| (name, Some(default)));
    found.map_or(Vec::new(), |(_, parameters)| parameters.split(' ').map(split).collect())
}
