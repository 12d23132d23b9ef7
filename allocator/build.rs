//! Compiles the source that `libmimalloc-sys` ships, with settings for which that crate has no feature.
//!
//! A `CFLAGS` in `.cargo/config.toml` would only reach builds that start inside the checkout. This
//! copy comes before that crate's own in the linker's order, so the other one is left out.

use std::env;
use std::path::PathBuf;

fn main() {
    let include = env::var_os("DEP_MIMALLOC_INCLUDE_DIR");
    let include = PathBuf::from(include.expect("libmimalloc-sys names its headers"));
    let mut build = cc::Build::new();
    build
        .file(include.with_file_name("src").join("static.c"))
        .include(&include)
        .warnings(false)
        .define("NDEBUG", None)
        .define("MI_BUILD_RELEASE", None)
        // mimalloc would keep a 4 MB page for each thread and each size between 84 and 512 KB, which
        // adds 60 to 90 MB to the peak of a chase on two threads.
        .define("MI_ENABLE_LARGE_PAGES", "0")
        // Python cannot load a library that uses the static model. In a program, the linker
        // changes this one back.
        .flag_if_supported("-ftls-model=local-dynamic")
        .link_lib_modifier("+whole-archive");
    if build.get_compiler().is_like_msvc() {
        // There, mimalloc takes its atomics from C++.
        build.flag("/TP").std("c++17").flag("/Zc:__cplusplus");
    }
    build.compile("dfchase_mimalloc");
}
