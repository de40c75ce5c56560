//! Sessions that the server opens for work of its own.

use std::sync::Arc;

use minuet_catalog::access::SUPERUSER;
use minuet_planner::Field;
use minuet_storage::TreeInfo;
use minuet_types::{Env, Error, Result, Value};

use super::Session;
use crate::client::{Client, Severity, Tag};
use crate::database::{Connection, Persona, Shared};

/// It needs no right to log in, and has no role's or database's settings.
pub(super) fn own_session(shared: &Arc<Shared>, database: &TreeInfo) -> Result<Session> {
    let role = shared.auth.records(&shared.reader()).role(SUPERUSER)?;
    let role = role.ok_or_else(|| Error::internal("the first superuser is missing"))?;
    let activity = shared.sessions.open(&role, || Ok(database.clone()))?;
    let connection = Connection {
        shared: shared.clone(),
        database: database.clone(),
        given_name: database.name.clone(),
        id: activity.id,
        user: Persona::of(&role),
        activity,
    };
    Session::new(connection, [].into_iter(), [].into_iter())
}

pub(crate) struct NoClient;

impl Client for NoClient {
    fn start_rows(&mut self, _: &[Field]) -> Result<()> {
        Ok(())
    }

    fn row(&mut self, _: &mut dyn Iterator<Item = &Value>, _: &Env) -> Result<()> {
        Ok(())
    }

    fn complete(&mut self, _: Tag) -> Result<()> {
        Ok(())
    }

    fn notice(&mut self, _: Severity, _: &Error) -> Result<()> {
        Ok(())
    }
}
