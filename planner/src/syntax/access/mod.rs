//! Roles, GRANT and REVOKE.

mod statement;

use minuet_catalog::access::Privileges;
use minuet_types::{Error, Result, bail, error};
use sqlparser::tokenizer::Token;
pub use statement::*;

use super::reader::Reader;

const FLAGS: [&str; 7] = ["superuser", "createdb", "createrole", "inherit", "login", "replication", "bypassrls"];
const PLURALS: [(&str, &str); 7] = [
    ("procedures", "procedure"),
    ("tables", "table"),
    ("sequences", "sequence"),
    ("functions", "function"),
    ("routines", "routine"),
    ("types", "type"),
    ("schemas", "schema"),
];

impl Reader<'_, '_> {
    pub(super) fn access_command(&mut self) -> Result<Option<AccessCommand>> {
        self.refuse("", &["create user mapping", "alter user mapping", "drop user mapping", "alter group"])?;
        let read = self.choose([
            ("create role", (|reader| reader.create_role(false)) as fn(&mut Self) -> _),
            ("create group", |reader| reader.create_role(false)),
            ("create user", |reader| reader.create_role(true)),
            ("alter role", Self::alter_role),
            ("alter user", Self::alter_role),
            ("drop role", Self::drop_role),
            ("drop user", Self::drop_role),
            ("drop group", Self::drop_role),
            ("grant", |reader| reader.grant(true)),
            ("revoke", |reader| reader.grant(false)),
            ("alter default privileges", Self::default_privileges),
            ("alter database", Self::alter_database),
            ("alter branch", Self::alter_branch),
            ("reassign owned by", Self::reassign_owned),
            ("drop owned by", |reader| {
                Ok(AccessCommand::DropOwned { roles: reader.roles()?, cascade: reader.cascade() })
            }),
            ("comment on role", |reader| {
                Ok(AccessCommand::AlterRole {
                    role: reader.role_spec()?,
                    options: vec![RoleOption::Comment(reader.comment_text()?)],
                })
            }),
            ("comment on database", |reader| {
                Ok(AccessCommand::AlterDatabase {
                    name: reader.identifier()?,
                    change: DatabaseChange::Comment(reader.comment_text()?),
                })
            }),
        ]);
        read.map(|read| read(self)).transpose()
    }

    pub(super) fn role_spec(&mut self) -> Result<RoleSpec> {
        self.take("group");
        let keyword = self.choose([
            ("current_user", RoleSpec::Current),
            ("current_role", RoleSpec::Current),
            ("session_user", RoleSpec::Session),
        ]);
        let named = |name: String| if name == "public" { RoleSpec::Public } else { RoleSpec::Named(name) };
        keyword.map_or_else(|| self.identifier().map(named), Ok)
    }

    fn roles(&mut self) -> Result<Vec<RoleSpec>> {
        self.list(Self::role_spec)
    }

    fn create_role(&mut self, logs_in: bool) -> Result<AccessCommand> {
        let (name, mut options) = (self.identifier()?, self.role_options(true)?);
        options.insert(0, RoleOption::Flag("login", logs_in));
        Ok(AccessCommand::CreateRole { name, options })
    }

    fn role_options(&mut self, is_new: bool) -> Result<Vec<RoleOption>> {
        self.take("with");
        let mut options = Vec::new();
        while !self.at_end() {
            let flag = FLAGS.into_iter().find_map(|flag| {
                Some(RoleOption::Flag(flag, self.choose([(flag, true), (&format!("no{flag}"), false)])?))
            });
            options.push(if let Some(flag) = flag {
                flag
            } else if self.take("connection limit") {
                RoleOption::ConnectionLimit(self.integer()?)
            } else if self.take("encrypted password") || self.take("password") {
                RoleOption::Password((!self.take("null")).then(|| self.string()).transpose()?)
            } else if self.take("valid until") {
                RoleOption::ValidUntil(self.string()?)
            } else if is_new && (self.take("in role") || self.take("in group")) {
                RoleOption::InRoles(self.roles()?)
            } else if is_new && let Some(are_admins) = self.choose([("admin", true), ("role", false), ("user", false)])
            {
                RoleOption::Members { members: self.roles()?, are_admins }
            } else {
                self.refuse("the role option", &["sysid"])?;
                return Err(self.unexpected());
            });
        }
        Ok(options)
    }

    fn alter_role(&mut self) -> Result<AccessCommand> {
        self.refuse("ALTER ROLE", &["all"])?;
        let role = self.role_spec()?;
        self.refuse("ALTER ROLE", &["in database"])?;
        let options = if self.take("rename to") {
            vec![RoleOption::Rename(self.identifier()?)]
        } else if let Some(setting) = self.default_setting()? {
            vec![RoleOption::Setting(setting)]
        } else {
            self.role_options(false)?
        };
        Ok(AccessCommand::AlterRole { role, options })
    }

    fn default_setting(&mut self) -> Result<Option<DefaultSetting>> {
        Ok(if self.take("set") {
            Some(self.assignment().map(|(name, value)| DefaultSetting { name: Some(name), value })?)
        } else if self.take("reset") {
            Some(DefaultSetting { name: Some(self.setting_name()?).filter(|name| name != "all"), value: None })
        } else {
            None
        })
    }

    fn drop_role(&mut self) -> Result<AccessCommand> {
        Ok(AccessCommand::DropRole { if_exists: self.take("if exists"), roles: self.roles()? })
    }

    fn grant(&mut self, is_grant: bool) -> Result<AccessCommand> {
        let is_membership = (0..).map(|ahead| self.peek(ahead)).find_map(|token| match token {
            Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("on") => Some(false),
            Token::SemiColon | Token::EOF => Some(true),
            _ => None,
        });
        if is_membership == Some(true) {
            let only_option = !is_grant && self.take("admin option for");
            let groups = self.roles()?;
            let (members, action) = self.recipients(is_grant, only_option, "with admin option")?;
            return Ok(AccessCommand::Membership { groups, members, action });
        }
        self.grant_spec(is_grant, Self::granted).map(|(on, grant)| AccessCommand::Grant { on, grant })
    }

    fn grant_spec<T>(&mut self, is_grant: bool, target: fn(&mut Self) -> Result<T>) -> Result<(T, GrantSpec)> {
        let only_option = !is_grant && self.take("grant option for");
        let (mut privileges, mut columns) = (Some(Privileges::NONE), Vec::new());
        self.list(|reader| {
            let word = (!reader.take("all privileges") && !reader.take("all")).then(|| reader.word()).transpose()?;
            let named = |word: String| {
                Privileges::named(&word).ok_or_else(|| error!(SYNTAX_ERROR, "unrecognized privilege type \"{word}\""))
            };
            match (word.map(named).transpose()?, reader.optional_list(Self::identifier)?) {
                (one, names) if names.is_empty() => privileges = privileges.zip(one).map(|(all, one)| all | one),
                (one, names) => columns.extend(names.into_iter().map(|name| (name, one))),
            }
            Ok(())
        })?;
        self.expect("on")?;
        let (on, (grantees, action)) = (target(self)?, self.recipients(is_grant, only_option, "with grant option")?);
        Ok((on, GrantSpec { privileges, columns, grantees, action }))
    }

    fn recipients(&mut self, is_grant: bool, only_option: bool, option: &str) -> Result<(Vec<RoleSpec>, GrantAction)> {
        self.expect(if is_grant { "to" } else { "from" })?;
        let roles = self.roles()?;
        let with_option = is_grant && self.take(option);
        self.refuse("", &["granted by"])?;
        let action = if is_grant {
            GrantAction::Grant { with_option }
        } else {
            GrantAction::Revoke { only_option, cascade: self.cascade() }
        };
        Ok((roles, action))
    }

    fn granted(&mut self) -> Result<Granted> {
        if self.take("all") {
            let kind = self.choose(PLURALS).filter(|kind| !matches!(*kind, "type" | "schema"));
            let kind = kind.ok_or_else(|| self.unexpected())?;
            self.expect("in schema")?;
            return Ok(Granted::AllInSchemas { kind, schemas: self.list(Self::identifier)? });
        }
        // A table may be called "branch" or "type".
        let is_table = matches!(self.peek(1), Token::Comma | Token::Period)
            || ["to", "from"].iter().any(|word| super::tokens::is_word(self.peek(1), word));
        if !is_table {
            let others = ["language", "large object", "tablespace", "foreign", "parameter"];
            self.refuse("a privilege on", &others)?;
        }
        let kinds =
            ["table", "sequence", "schema", "database", "type", "domain", "branch", "function", "procedure", "routine"];
        let kind = kinds.into_iter().find(|kind| !is_table && self.take(kind)).unwrap_or("table");
        Ok(Granted::Named { kind, names: self.list(|reader| reader.object_name(kind))? })
    }

    fn default_privileges(&mut self) -> Result<AccessCommand> {
        let (mut roles, mut schemas) = (vec![RoleSpec::Current], Vec::new());
        let is_grant = loop {
            if self.take("for role") || self.take("for user") {
                roles = self.roles()?;
            } else if self.take("in schema") {
                schemas = self.list(Self::identifier)?;
            } else {
                break self.choose([("grant", true), ("revoke", false)]).ok_or_else(|| self.unexpected())?;
            }
        };
        let (kind, grant) =
            self.grant_spec(is_grant, |reader| reader.choose(PLURALS).ok_or_else(|| reader.unexpected()))?;
        let kind = if kind == "routine" { "function" } else { kind };
        if !grant.columns.is_empty() {
            bail!(INVALID_GRANT_OPERATION, "default privileges cannot be set for columns");
        }
        if kind == "schema" && !schemas.is_empty() {
            bail!(INVALID_GRANT_OPERATION, "cannot use IN SCHEMA clause when using GRANT/REVOKE ON SCHEMAS");
        }
        Ok(AccessCommand::DefaultPrivileges { roles, schemas, kind, grant })
    }

    fn alter_database(&mut self) -> Result<AccessCommand> {
        let name = self.identifier()?;
        let change = if self.take("owner to") {
            DatabaseChange::Owner(self.role_spec()?)
        } else {
            let unsupported = || Error::unsupported("ALTER DATABASE, other than OWNER TO, SET and RESET,");
            DatabaseChange::Setting(self.default_setting()?.ok_or_else(unsupported)?)
        };
        Ok(AccessCommand::AlterDatabase { name, change })
    }

    fn alter_branch(&mut self) -> Result<AccessCommand> {
        let name = self.identifier()?;
        if self.take("owner to") {
            return Ok(AccessCommand::SetBranchOwner { name, owner: self.role_spec()? });
        }
        if let Some(is_limited) = self.choose([("expires in", true), ("expires never", false)]) {
            return Ok(AccessCommand::SetBranchLifetime {
                name,
                lifetime: is_limited.then(|| self.string()).transpose()?,
            });
        }
        self.take("set");
        if let Some(is_protected) = self.choose([("protected", true), ("unprotected", false)]) {
            return Ok(AccessCommand::SetBranchProtected { name, is_protected });
        }
        let is_read_only =
            self.choose([("read only", true), ("read write", false)]).ok_or_else(|| self.unexpected())?;
        Ok(AccessCommand::SetBranchReadOnly { name, is_read_only })
    }

    fn reassign_owned(&mut self) -> Result<AccessCommand> {
        let from = self.roles()?;
        self.expect("to")?;
        Ok(AccessCommand::ReassignOwned { from, to: self.role_spec()? })
    }
}
