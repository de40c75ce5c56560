//! Parsed commands on roles, privileges, and the things that lie outside every version: databases and branches.

use minuet_catalog::access::Privileges;

use crate::syntax::ObjectName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoleSpec {
    Named(String),
    Current,
    Session,
    Public,
}

#[derive(Clone, Debug)]
pub enum AccessCommand {
    CreateRole {
        name: String,
        options: Vec<RoleOption>,
    },
    AlterRole {
        role: RoleSpec,
        options: Vec<RoleOption>,
    },
    DropRole {
        roles: Vec<RoleSpec>,
        if_exists: bool,
    },
    Membership {
        groups: Vec<RoleSpec>,
        members: Vec<RoleSpec>,
        action: GrantAction,
    },
    Grant {
        on: Granted,
        grant: GrantSpec,
    },
    /// `kind` is that of the objects that will get them.
    DefaultPrivileges {
        roles: Vec<RoleSpec>,
        schemas: Vec<String>,
        kind: &'static str,
        grant: GrantSpec,
    },
    AlterDatabase {
        name: String,
        change: DatabaseChange,
    },
    SetBranchOwner {
        name: String,
        owner: RoleSpec,
    },
    SetBranchReadOnly {
        name: String,
        is_read_only: bool,
    },
    SetBranchProtected {
        name: String,
        is_protected: bool,
    },
    /// An interval from now. None means for ever.
    SetBranchLifetime {
        name: String,
        lifetime: Option<String>,
    },
    ReassignOwned {
        from: Vec<RoleSpec>,
        to: RoleSpec,
    },
    DropOwned {
        roles: Vec<RoleSpec>,
        cascade: bool,
    },
}

#[derive(Clone, Debug)]
pub enum RoleOption {
    /// A keyword such as "login", and whether it is given without NO.
    Flag(&'static str, bool),
    ConnectionLimit(i64),
    Password(Option<String>),
    ValidUntil(String),
    InRoles(Vec<RoleSpec>),
    Members {
        members: Vec<RoleSpec>,
        are_admins: bool,
    },
    Rename(String),
    Setting(DefaultSetting),
    Comment(Option<String>),
}

#[derive(Clone, Debug)]
pub enum DatabaseChange {
    Owner(RoleSpec),
    Setting(DefaultSetting),
    Comment(Option<String>),
}

/// What sessions start with. No value removes it, and no name all of them.
#[derive(Clone, Debug)]
pub struct DefaultSetting {
    pub name: Option<String>,
    pub value: Option<String>,
}

#[derive(Clone, Debug)]
pub enum Granted {
    /// `kind` is also "database" or "branch"; their names have no qualifier.
    Named {
        kind: &'static str,
        names: Vec<ObjectName>,
    },
    AllInSchemas {
        kind: &'static str,
        schemas: Vec<String>,
    },
}

#[derive(Clone, Debug)]
pub struct GrantSpec {
    /// None means all.
    pub privileges: Option<Privileges>,
    /// Each with one privilege, or with all.
    pub columns: Vec<(String, Option<Privileges>)>,
    pub grantees: Vec<RoleSpec>,
    pub action: GrantAction,
}

/// The option is that of passing it on.
#[derive(Clone, Copy, Debug)]
pub enum GrantAction {
    Grant { with_option: bool },
    Revoke { only_option: bool, cascade: bool },
}

impl AccessCommand {
    pub fn tag(&self) -> &'static str {
        use AccessCommand::*;
        match self {
            CreateRole { .. } => "CREATE ROLE",
            AlterRole { options, .. } if matches!(options[..], [RoleOption::Comment(_)]) => "COMMENT",
            AlterRole { .. } => "ALTER ROLE",
            DropRole { .. } => "DROP ROLE",
            Membership { action: GrantAction::Grant { .. }, .. } => "GRANT ROLE",
            Membership { .. } => "REVOKE ROLE",
            Grant { grant: GrantSpec { action: GrantAction::Grant { .. }, .. }, .. } => "GRANT",
            Grant { .. } => "REVOKE",
            DefaultPrivileges { .. } => "ALTER DEFAULT PRIVILEGES",
            AlterDatabase { change: DatabaseChange::Comment(_), .. } => "COMMENT",
            AlterDatabase { .. } => "ALTER DATABASE",
            SetBranchOwner { .. } | SetBranchReadOnly { .. } | SetBranchProtected { .. } | SetBranchLifetime { .. } => {
                "ALTER BRANCH"
            }
            ReassignOwned { .. } => "REASSIGN OWNED",
            DropOwned { .. } => "DROP OWNED",
        }
    }
}
