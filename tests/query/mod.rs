//! Answers to queries, over each transport.

mod dnsviz;
mod encrypted;
mod hickory;
mod https;
mod methods;
mod overload;
mod protocol;
mod proxy;
mod quic;
mod tcp;
mod transports;
mod validators;
mod walking;
