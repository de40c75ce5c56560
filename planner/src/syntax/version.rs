//! The commands on snapshots, branches and backups.

use minuet_types::{Result, bail, error};
use sqlparser::tokenizer::Token;

use super::reader::Reader;
use super::{
    BackupCommand, BranchOptions, Derivation, MergeOptions, OnMergeConflict, VersionCommand, VersionSource,
    relation_name,
};

impl Reader<'_, '_> {
    pub(super) fn version_command(&mut self) -> Result<Option<VersionCommand>> {
        Ok(Some(if self.take("create snapshot") {
            VersionCommand::CreateSnapshot {
                if_not_exists: self.take("if not exists"),
                name: self.identifier()?,
                branch: self.take("from branch").then(|| self.option_value()).transpose()?,
            }
        } else if self.take("create branch") {
            VersionCommand::CreateBranch {
                if_not_exists: self.take("if not exists"),
                name: self.identifier()?,
                from: self.take("from").then(|| self.version_source()).transpose()?,
                options: {
                    let (is_sandbox, is_masked) = (self.take("sandbox"), self.take("masked"));
                    let is_sandbox = is_sandbox || self.take("sandbox");
                    let lifetime = self.take("expires in").then(|| self.string()).transpose()?;
                    BranchOptions { is_sandbox, is_masked, lifetime }
                },
            }
        } else if self.sees_at(3, "rename to") && self.take("alter branch") {
            let name = self.identifier()?;
            self.expect("rename to")?;
            VersionCommand::RenameBranch { name, to: self.identifier()? }
        } else if self.take("drop snapshot") {
            VersionCommand::DropSnapshot {
                if_exists: self.take("if exists"),
                name: self.option_value()?,
                cascade: self.cascade(),
            }
        } else if self.take("drop branch") {
            VersionCommand::DropBranch {
                if_exists: self.take("if exists"),
                name: self.identifier()?,
                cascade: self.cascade(),
            }
        } else if self.take("merge branch") {
            VersionCommand::Merge {
                source: self.option_value()?,
                target: self.take("into").then(|| self.option_value()).transpose()?,
                using: self.derivations()?,
                options: MergeOptions {
                    is_schema_only: self.take("schema only"),
                    is_strict: self.take("strict"),
                    on_conflict: self.on_merge_conflict()?,
                },
            }
        } else if self.take("rebase branch") {
            VersionCommand::Rebase {
                branch: self.option_value()?,
                onto: self.take("onto").then(|| self.option_value()).transpose()?,
                using: self.derivations()?,
                on_conflict: self.on_merge_conflict()?,
            }
        } else if self.take("revert") {
            VersionCommand::Revert { commit: self.string()?, on_conflict: self.on_merge_conflict()? }
        } else if self.take("cherry pick") {
            VersionCommand::CherryPick {
                commit: self.string()?,
                target: self.take("into").then(|| self.option_value()).transpose()?,
                on_conflict: self.on_merge_conflict()?,
            }
        } else if self.take("restore table") {
            VersionCommand::Restore {
                tables: self.list(Self::name)?,
                from: self.take("from").then(|| self.version_source()).transpose()?,
                new_name: self.take("as").then(|| self.name()).transpose()?,
            }
        } else if self.take("restore branch") {
            VersionCommand::RestoreBranch { name: self.identifier()?, new_name: self.new_name()? }
        } else if self.take("restore database") {
            VersionCommand::RestoreDatabase { name: self.identifier()?, new_name: self.new_name()? }
        } else if self.take("drop history") {
            let database = self.take("of database").then(|| self.identifier()).transpose()?;
            self.expect("before timestamp")?;
            VersionCommand::DropHistory { database, before: Box::new(self.expr()?) }
        } else if self.take("reset branch") {
            let branch = self.option_value()?;
            self.expect("to")?;
            VersionCommand::Reset { branch, to: self.version_source()? }
        } else {
            return Ok(None);
        }))
    }

    pub(super) fn backup(&mut self) -> Result<BackupCommand> {
        if self.take("keep") {
            return Ok(BackupCommand::Keep { place: self.string()?, label: self.string()? });
        }
        self.expect("start")?;
        let (place, label) = (self.string()?, self.string()?);
        let since = self.take("since").then(|| {
            let (label, versions) = (self.string()?, self.string()?);
            let versions = versions.split_whitespace().map(|id| id.parse().ok()).collect::<Option<_>>();
            Ok((label, versions.ok_or_else(|| error!(SYNTAX_ERROR, "the versions of a backup are numbers"))?))
        });
        since.transpose().map(|since| BackupCommand::Start { place, label, since })
    }

    fn new_name(&mut self) -> Result<Option<String>> {
        self.take("as").then(|| self.identifier()).transpose()
    }

    fn derivations(&mut self) -> Result<Vec<Derivation>> {
        if !self.take("using") {
            return Ok(Vec::new());
        }
        self.parenthesized(|reader| reader.list(Self::derivation))
    }

    fn derivation(&mut self) -> Result<Derivation> {
        let mut path = self.dotted()?;
        let Some(column) = path.pop().filter(|_| !path.is_empty()) else {
            bail!(SYNTAX_ERROR, "USING needs each column with its table, as in orders.total = ...");
        };
        self.expect_token(Token::Eq)?;
        Ok(Derivation { table: relation_name(path, &self.context.database)?, column, sql: self.text_of(Self::expr)? })
    }

    fn on_merge_conflict(&mut self) -> Result<OnMergeConflict> {
        use OnMergeConflict::*;
        if !self.take("on conflict") {
            return Ok(Error);
        }
        self.choose([("error", Error), ("ours", Ours), ("theirs", Theirs)]).ok_or_else(|| self.unexpected())
    }

    fn version_source(&mut self) -> Result<VersionSource> {
        if self.take("timestamp") {
            return self.expr().map(|time| VersionSource::Timestamp(Box::new(time)));
        }
        if self.take("branch") {
            return self.option_value().map(VersionSource::Branch);
        }
        self.expect("snapshot")?;
        self.option_value().map(VersionSource::Snapshot)
    }
}
