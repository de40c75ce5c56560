//! Roles, owners and privileges.
//!
//! They lie outside every database's tree and have no versions. An object has one oid on all branches and in all
//! snapshots, and so one owner and one list of grants: today's. No old version or new branch gets round a REVOKE.
//!
//! ```text
//! auth_catalog  the stored records, read and written in the caller's transaction
//! role          a role, and the roles whose privileges it has
//! rights        an object's owner and grants
//! guard         the questions that statements ask
//! policy        row-level security, and privileges on columns
//! retired       who may read the columns and view definitions that only other versions have
//! sandbox       branches with rights of their own
//! ```

mod auth_catalog;
mod fingerprint;
mod guard;
mod policy;
mod retired;
mod rights;
mod role;
mod sandbox;

pub use auth_catalog::{AuthCatalog, Records};
pub use guard::{Guard, denied};
pub use policy::{Policy, RowSecurity};
pub use retired::denied_retired;
pub use rights::{Grant, Privileges, Rights, Securable};
pub use role::{
    DATABASE_OWNER, Membership, PUBLIC, READ_ALL_DATA, READ_SERVER_FILES, Role, SIGNAL_BACKEND, SUPERUSER,
    SUPERUSER_NAME, WRITE_ALL_DATA,
};
pub use sandbox::{Amendment, RightsChange};
