use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY_MS: libmimalloc_sys::mi_option_t = 15;

fn main() -> ExitCode {
    // By default freed memory stays resident for a second, which adds up to a tenth to the peak of a
    // chase with one large Saturation Set. After only 100 ms, taking it back costs a tenth more time.
    // SAFETY: the call only stores a number, and no other thread exists yet.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY_MS, 400) };
    datafusion_chase::run_command_line()
}
