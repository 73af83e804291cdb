//! Settings, commands, reloads, monitoring and deployment.

mod blocking;
mod container;
mod control;
mod debian_package;
mod dnstap;
mod fleet;
mod loading;
mod observation;
mod reload;
mod settings;
mod status_page;
mod tools;
mod user;
mod zone_files;
