//! Zone transfers, catalogs, dynamic updates and the journal that stores them.

mod catalog;
mod journal;
mod primary;
mod secondary;
mod updates;
