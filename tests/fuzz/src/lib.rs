//! What the fuzz targets and their seeds share.

pub mod server;
pub mod text;
pub mod zone;
