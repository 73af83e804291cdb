//! Growth for the buffers that a transfer fills, which may reach gigabytes.

/// Makes room for `additional` more items. A large vector grows by an eighth instead of doubling,
/// so that it never asks the system for much more memory than it uses.
pub(super) fn make_room<T>(vector: &mut Vec<T>, additional: usize) {
    const LARGE: usize = 1 << 22;
    if vector.len() >= LARGE && vector.capacity() - vector.len() < additional {
        vector.reserve_exact(additional.max(vector.len() / 8));
    }
}
