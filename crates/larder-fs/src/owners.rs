//! Between the names and the numbers of users and groups. Each is looked up once.

use std::collections::HashMap;
use std::ffi::OsStr;

use larder_snapshot::Attributes;

#[derive(Default)]
pub(crate) struct Owners {
    user_names: HashMap<u32, String>,
    group_names: HashMap<u32, String>,
    uids: HashMap<String, Option<u32>>,
    gids: HashMap<String, Option<u32>>,
}

fn text(name: &OsStr) -> Option<String> {
    name.to_str().map(str::to_owned)
}

/// Empty if this process's user has no name.
pub fn current_username() -> String {
    Owners::default().names(rustix::process::geteuid().as_raw(), 0).0
}

impl Owners {
    pub(crate) fn names(&mut self, uid: u32, gid: u32) -> (String, String) {
        let user =
            || uzers::get_user_by_uid(uid).and_then(|user| text(user.name())).unwrap_or_default();
        let group = || {
            uzers::get_group_by_gid(gid).and_then(|group| text(group.name())).unwrap_or_default()
        };
        (
            self.user_names.entry(uid).or_insert_with(user).clone(),
            self.group_names.entry(gid).or_insert_with(group).clone(),
        )
    }

    /// The numbers that the names have here, or the recorded ones where they have none.
    pub(crate) fn numbers(&mut self, recorded: &Attributes) -> (u32, u32) {
        let uid = self
            .uids
            .entry(recorded.user.clone())
            .or_insert_with_key(|name| Some(uzers::get_user_by_name(name)?.uid()));
        let gid = self
            .gids
            .entry(recorded.group.clone())
            .or_insert_with_key(|name| Some(uzers::get_group_by_name(name)?.gid()));
        (uid.unwrap_or(recorded.uid), gid.unwrap_or(recorded.gid))
    }
}
