//! DNS messages (RFC 1035 §4.1).
