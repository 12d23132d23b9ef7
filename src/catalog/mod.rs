//! The definitions that a session holds, and their binding to its sources.
