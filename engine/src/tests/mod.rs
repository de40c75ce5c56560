//! Tests that look behind SQL, at what a session has stored.

mod change_log;
