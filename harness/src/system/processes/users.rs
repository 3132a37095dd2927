//! The user that a server runs as when weir is root, since many servers refuse to be root.

use std::ffi::CString;

use serde::{Deserialize, Serialize};

/// The ids of an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct User {
    pub uid: u32,
    pub gid: u32,
}

impl User {
    /// Whether this process may become another user.
    pub fn can_be_changed() -> bool {
        rustix::process::geteuid().is_root()
    }

    /// Looks an account up. `None` if there is no such user.
    pub fn named(name: &str) -> Option<Self> {
        let name = CString::new(name).ok()?;
        let mut strings = vec![0; 1 << 16];
        let mut found = std::ptr::null_mut();
        // SAFETY: all zeros is a valid `passwd`. The call writes only to it, to `found`, and to
        // `strings` within its length.
        let entry = unsafe {
            let mut entry: libc::passwd = std::mem::zeroed();
            let buffer = strings.as_mut_ptr();
            libc::getpwnam_r(name.as_ptr(), &mut entry, buffer, strings.len(), &mut found);
            entry
        };
        (!found.is_null()).then_some(Self { uid: entry.pw_uid, gid: entry.pw_gid })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn root_is_found_and_a_made_up_user_is_not() {
        assert_eq!(User::named("root"), Some(User { uid: 0, gid: 0 }));
        assert_eq!(User::named("no such user"), None);
    }
}
