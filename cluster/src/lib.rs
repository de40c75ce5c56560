//! Replicated memnodes and the proxies that reach them.
