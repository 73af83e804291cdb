//! Tests of the core from outside: zone text and questions in, responses out.

mod aliases;
mod answers;
mod builder;
mod change_log;
mod denials;
mod edits;
mod overload;
mod pools;
mod presigned;
mod random;
mod ranges;
mod signatures;
mod sizes;
mod support;
mod warming;
