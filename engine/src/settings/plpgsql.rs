//! The settings of PL/pgSQL.

use minuet_planner::syntax::plpgsql::{Options, VariableConflict};

use super::definitions::{Definition, setting, switch};

#[derive(Clone, Copy)]
pub(crate) struct Plpgsql {
    pub options: Options,
    pub checks_asserts: bool,
    /// By [`ExtraCheck`], whether failing it is an error.
    pub errors: [bool; 3],
    pub warnings: [bool; 3],
}

/// For code that is valid, but is often a mistake.
#[derive(Clone, Copy)]
pub(crate) enum ExtraCheck {
    ShadowedVariables,
    TooManyRows,
    StrictMultiAssignment,
}

const CHECK_NAMES: [&str; 3] = ["shadowed_variables", "too_many_rows", "strict_multi_assignment"];

impl Default for Plpgsql {
    fn default() -> Plpgsql {
        Plpgsql { options: Options::default(), checks_asserts: true, errors: [false; 3], warnings: [false; 3] }
    }
}

impl Plpgsql {
    pub fn makes(&self, check: ExtraCheck) -> bool {
        self.errors[check as usize] || self.warnings[check as usize]
    }
}

pub(super) static PLPGSQL: &[Definition] = &[
    setting("plpgsql.check_asserts", "on", "Whether ASSERT tests its condition.", |settings, _, value| {
        Ok(switch(value, |on| settings.plpgsql.checks_asserts = on))
    }),
    setting("plpgsql.extra_errors", "none", "The extra checks that give errors.", |settings, _, value| {
        Ok(checks(value, &mut settings.plpgsql.errors))
    }),
    setting("plpgsql.extra_warnings", "none", "The extra checks that give warnings.", |settings, _, value| {
        Ok(checks(value, &mut settings.plpgsql.warnings))
    }),
    setting(
        "plpgsql.print_strict_params",
        "off",
        "Whether errors of INTO STRICT show variables.",
        |settings, _, value| Ok(switch(value, |on| settings.plpgsql.options.prints_strict_parameters = on)),
    ),
    setting(
        "plpgsql.variable_conflict",
        "error",
        "What a name of a variable and a column means.",
        |settings, _, value| {
            let choice = value.to_lowercase();
            settings.plpgsql.options.conflict = match choice.as_str() {
                "error" => VariableConflict::Error,
                "use_variable" => VariableConflict::UseVariable,
                "use_column" => VariableConflict::UseColumn,
                _ => return Ok(None),
            };
            Ok(Some(choice))
        },
    ),
];

/// `all`, `none`, or a list of names.
fn checks(value: &str, chosen: &mut [bool; 3]) -> Option<String> {
    let list = value.to_lowercase();
    *chosen = [list == "all"; 3];
    for name in list.split(',').map(str::trim).filter(|_| list != "all" && list != "none") {
        chosen[CHECK_NAMES.iter().position(|known| *known == name)?] = true;
    }
    Some(list)
}
