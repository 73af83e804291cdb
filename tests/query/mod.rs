//! Answers to queries, over each transport.

#[cfg(feature = "crypto-mb")]
mod crypto_mb;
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
mod warming;
