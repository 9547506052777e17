//! Has the linker put the functions that planning runs side by side.
//!
//! Each new connection maps the library's code anew, 64 kB at a time. Spread over all 8 MB of it, those functions take
//! five times as many page faults, and more misses of the processor's caches ever after.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=hot-functions.ld");
    // Flags other than those of `.cargo/config.toml` give other names, and may choose a linker without such scripts.
    let has_own_flags =
        env::var("CARGO_ENCODED_RUSTFLAGS").is_ok_and(|flags| flags == "-Csymbol-mangling-version=v0");
    if has_own_flags && env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        println!("cargo::rustc-cdylib-link-arg=-T{}/hot-functions.ld", env!("CARGO_MANIFEST_DIR"));
    }
}
