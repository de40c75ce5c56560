//! The commands that work on a server from outside: backup, restore, check, import and demo.
