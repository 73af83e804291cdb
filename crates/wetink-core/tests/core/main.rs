//! Tests of the core from outside: zone text and questions in, responses out.

mod answers;
mod builder;
mod change_log;
mod denials;
mod edits;
mod overload;
mod presigned;
mod random;
mod signatures;
mod sizes;
mod support;
