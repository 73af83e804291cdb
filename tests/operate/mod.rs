//! Settings, commands, reloads, monitoring and deployment.

mod container;
mod control;
mod fleet;
mod loading;
mod observation;
mod settings;
mod tools;
mod zone_files;
