//! Zone transfers, catalogs, dynamic updates and the journal that stores them.

mod catalog;
mod damage;
mod isolation;
mod journal;
mod like_bind;
mod memory;
mod primaries;
mod primary;
mod secondary;
mod serials;
mod served_serial;
mod signed;
mod stored;
mod tls;
mod updates;
mod validity;
