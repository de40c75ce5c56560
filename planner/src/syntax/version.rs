//! The commands on snapshots, branches and backups.

use minuet_types::{Result, error};

use super::reader::Reader;
use super::{BackupCommand, OnMergeConflict, VersionCommand, VersionSource};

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
            }
        } else if self.take("drop snapshot") {
            VersionCommand::DropSnapshot { if_exists: self.take("if exists"), name: self.option_value()? }
        } else if self.take("drop branch") {
            VersionCommand::DropBranch { if_exists: self.take("if exists"), name: self.identifier()? }
        } else if self.take("merge branch") {
            VersionCommand::Merge {
                source: self.option_value()?,
                target: self.take("into").then(|| self.option_value()).transpose()?,
                on_conflict: self.on_merge_conflict()?,
            }
        } else if self.take("restore table") {
            let tables = self.list(Self::name)?;
            self.expect("from")?;
            VersionCommand::Restore { tables, from: self.version_source()? }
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
