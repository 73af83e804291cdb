//! Gives freed memory back to the system. glibc would otherwise keep what a load or transfer has
//! needed at its peak, for each thread that has done one.

#![expect(unsafe_code, reason = "glibc's allocator is tuned through two C functions")]

use std::sync::Mutex;
use std::time::Instant;

use crate::mutex::lock;

/// Routine releases pause this many times as long as the last one took.
const PAUSE_FACTOR: u32 = 500;

static NEXT_RELEASE: Mutex<Option<Instant>> = Mutex::new(None);

/// Has large buffers mapped on their own, so that freeing one gives it back at once. By default
/// glibc raises this threshold as far as 32 MiB.
pub fn configure_allocator() {
    #[cfg(target_env = "gnu")]
    for parameter in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: `mallopt` takes no pointer, and locks the allocator itself.
        unsafe { libc::mallopt(parameter, 1 << 20) };
    }
}

/// Whether a routine [`release`] is cheap enough now.
pub fn release_is_due() -> bool {
    lock(&NEXT_RELEASE).is_none_or(|next| next <= Instant::now())
}

pub async fn release() {
    let _ = tokio::task::spawn_blocking(|| {
        let start = Instant::now();
        #[cfg(target_env = "gnu")]
        // SAFETY: `malloc_trim` takes no pointer, and locks the allocator itself.
        unsafe {
            libc::malloc_trim(0);
        }
        *lock(&NEXT_RELEASE) = Some(Instant::now() + start.elapsed() * PAUSE_FACTOR);
    })
    .await;
}
