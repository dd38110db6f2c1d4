//! Looking up host names in a static binary.

/// Has names looked up only in `/etc/hosts` and DNS, which a static glibc has built in.
///
/// For any other source in `nsswitch.conf`, such as mDNS, it would load the machine's own C library
/// beside itself, which can crash unless their versions match.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
#[allow(unsafe_code, reason = "glibc's name service has no safe wrapper")]
pub fn restrict() {
    use std::ffi::{c_char, c_int};

    // SAFETY: this is the signature in glibc's <nss.h>.
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    // SAFETY: both strings end in zero and last for ever, and `main` calls this before there is a
    // second thread.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}

#[cfg(not(all(target_env = "gnu", target_feature = "crt-static")))]
pub fn restrict() {}
