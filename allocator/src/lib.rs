//! mimalloc, as the `dfchase` shell and the Python package set it up. `build.rs` has the settings
//! that are compiled in.

pub use mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY_MS: libmimalloc_sys::mi_option_t = 15;

/// Makes the settings that can be changed at run time. Call it once, at the start.
pub fn tune() {
    // By default freed memory stays resident for a second, which adds up to a tenth to the peak of a
    // chase with one large Saturation Set. After only 100 ms, taking it back costs a tenth more time.
    // SAFETY: the call only stores a number.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY_MS, 400) };
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_linked_copy_has_no_large_pages() {
        // Large pages would round this size up to their next class, which is 384 KiB.
        let size = 336 << 10;
        // SAFETY: the call only computes a number.
        assert_eq!(unsafe { libmimalloc_sys::mi_good_size(size) }, size);
    }
}
