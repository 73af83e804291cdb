//! Answers to queries, over each transport.

mod dnsviz;
mod encrypted;
mod methods;
mod overload;
mod protocol;
mod tcp;
mod transports;
mod validators;
mod walking;
