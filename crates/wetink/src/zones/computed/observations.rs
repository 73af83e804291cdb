//! What checks and resolvers have found out for one zone.

use std::sync::Arc;

use imbl::OrdMap;
use wetink_core::UnixTime;
use wetink_core::computed::Addresses;
use wetink_wire::ZoneName;

use crate::storage::disabled_members::MemberId;

/// It is cheap to clone, and to change a clone.
#[derive(Clone, Default)]
pub struct Observations {
    /// The members whose first check has ended.
    pub members: OrdMap<MemberId, MemberHealth>,
    /// The members whose latest check could not be run, and why.
    pub check_errors: OrdMap<MemberId, String>,
    /// The names outside the server's zones that the resolvers have been asked about.
    pub names: OrdMap<ZoneName, Arc<ResolvedName>>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct MemberHealth {
    /// The error of the check that made it unhealthy, if it is.
    pub error: Option<Arc<str>>,
    /// When it became healthy or unhealthy.
    pub since: UnixTime,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct ResolvedName {
    /// The last good ones.
    pub addresses: Addresses,
    /// When all of those were last confirmed.
    pub time: Option<UnixTime>,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}

impl Observations {
    /// Whether neither has been changed since one was cloned from the other.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.members.ptr_eq(&other.members)
            && self.check_errors.ptr_eq(&other.check_errors)
            && self.names.ptr_eq(&other.names)
    }
}
