//! POSIX access control lists, in the layout of the extended attributes that Linux keeps them in.

use crate::tree::metadata::Metadata;

/// The attribute that says who may use an entry. With it, the mode's group bits are its mask.
pub(in crate::tree) const ACCESS: &[u8] = b"system.posix_acl_access";
/// The attribute that a directory passes on to what is made in it.
pub(in crate::tree) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

#[derive(PartialEq)]
struct AclEntry {
    tag: u16,
    /// Read, write and execute, as in one digit of a mode.
    rights: u32,
    id: u32,
}

fn parse(value: &[u8]) -> Option<Vec<AclEntry>> {
    let (entries, rest) = value.strip_prefix(&VERSION)?.as_chunks::<8>();
    let entry = |&[tag_low, tag_high, rights, _, id @ ..]: &[u8; 8]| AclEntry {
        tag: u16::from_le_bytes([tag_low, tag_high]),
        rights: u32::from(rights & 7),
        id: u32::from_le_bytes(id),
    };
    rest.is_empty().then(|| entries.iter().map(entry).collect())
}

/// The list as `setfacl` reads it, with numeric ids. `None` if it is malformed or empty.
pub(in crate::tree) fn to_text(value: &[u8]) -> Option<String> {
    let text = |AclEntry { tag, rights, id }| {
        let subject = match tag {
            OWNER => "user:".into(),
            NAMED_USER => format!("user:{id}"),
            OWNING_GROUP => "group:".into(),
            NAMED_GROUP => format!("group:{id}"),
            MASK => "mask:".into(),
            OTHER => "other:".into(),
            _ => return None,
        };
        let letters = [(4, 'r'), (2, 'w'), (1, 'x')];
        let letters = letters.map(|(bit, letter)| if rights & bit == 0 { '-' } else { letter });
        Some(format!("{subject}:{}", String::from_iter(letters)))
    };
    let entries: Option<Vec<_>> = parse(value)?.into_iter().map(text).collect();
    Some(entries?.join(",")).filter(|text| !text.is_empty())
}

/// The widest mode that gives nobody more than `metadata` does, on an entry that has no list.
///
/// The group's bits stop being a mask, and those whom the list held back count as the group or as
/// others.
pub(in crate::tree) fn mode_without_acl(metadata: &Metadata) -> u32 {
    let Some(entries) = access_list(metadata) else {
        return metadata.mode;
    };
    let mask = metadata.mode >> 3 & 7;
    let mut group = group_rights(metadata);
    let mut other = metadata.mode & 7;
    if entries.is_empty() {
        other = 0;
    }
    for entry in entries {
        if entry.tag == NAMED_USER {
            group &= entry.rights;
        }
        if matches!(entry.tag, NAMED_USER | NAMED_GROUP) {
            other &= entry.rights & mask;
        }
    }
    metadata.mode & !0o77 | group << 3 | other
}

/// Whether anybody's rights depend on which group owns the entry.
///
/// A member of several groups gets the rights of each, so the owning group's rights also undo the
/// denial of a named group.
pub(super) fn group_matters(metadata: &Metadata) -> bool {
    let group = group_rights(metadata);
    let is_denied = |entry: &AclEntry| entry.tag == NAMED_GROUP && group & !entry.rights != 0;
    group != metadata.mode & 7 || access_list(metadata).is_some_and(|it| it.iter().any(is_denied))
}

/// The rights, as one digit of a mode, that somebody other than the owner may have under `after`
/// and lack under `before`. Where groups or lists differ, it errs towards more.
pub(super) fn rights_gained(before: &Metadata, after: &Metadata) -> u32 {
    let of_any_class = |mode: u32| (mode >> 3 | mode) & 7;
    let has_same_group = before.gid == after.gid;
    if has_same_group && access_list(before) == access_list(after) {
        of_any_class(after.mode & !before.mode)
    } else if has_same_group && access_list(after).is_none() {
        of_any_class(after.mode & !mode_without_acl(before))
    } else {
        of_any_class(after.mode) & !rights_of_everybody(before)
    }
}

/// The rights, as one digit of a mode, that nobody lacks.
pub(super) fn rights_of_everybody(metadata: &Metadata) -> u32 {
    let mode = mode_without_acl(metadata);
    mode >> 3 & mode & 7
}

fn group_rights(metadata: &Metadata) -> u32 {
    let group_bits = metadata.mode >> 3 & 7;
    access_list(metadata).map_or(group_bits, |entries| {
        let group = entries.iter().find(|entry| entry.tag == OWNING_GROUP);
        group.map_or(0, |entry| entry.rights & group_bits)
    })
}

/// A list that is malformed comes back without entries, and so grants nothing.
fn access_list(metadata: &Metadata) -> Option<Vec<AclEntry>> {
    let (_, value) = metadata.xattrs.iter().find(|(name, _)| name == ACCESS)?;
    Some(parse(value).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(named: (u16, u16), group: u16, mask: u16, other: u16) -> Vec<u8> {
        let mut entries = [
            (OWNER, 6),
            named,
            (OWNING_GROUP, group),
            (MASK, mask),
            (OTHER, other),
        ];
        entries.sort();
        let bytes = |(tag, rights): (u16, u16)| {
            [tag.to_le_bytes(), rights.to_le_bytes(), [12, 0], [0, 0]].concat()
        };
        [VERSION.to_vec(), entries.map(bytes).concat()].concat()
    }

    #[test]
    fn losing_a_list_gives_nobody_more() {
        for (value, mode, expected) in [
            (list((NAMED_USER, 6), 0, 6, 0), 0o660, 0o600),
            (list((NAMED_USER, 6), 4, 6, 4), 0o2664, 0o2644),
            (list((NAMED_USER, 0), 4, 4, 4), 0o644, 0o600),
            (list((NAMED_GROUP, 0), 4, 4, 4), 0o644, 0o640),
            (list((NAMED_USER, 7), 7, 4, 6), 0o646, 0o644),
            (b"malformed".to_vec(), 0o666, 0o600),
        ] {
            let metadata = Metadata {
                mode,
                xattrs: vec![(ACCESS.to_vec(), value)],
                ..Metadata::default()
            };
            assert_eq!(mode_without_acl(&metadata), expected, "{mode:o}");
        }
    }

    #[test]
    fn the_owning_group_matters_where_a_named_group_is_denied() {
        for (named, expected) in [
            ((NAMED_GROUP, 0), true),
            ((NAMED_GROUP, 6), false),
            ((NAMED_USER, 0), false),
        ] {
            let metadata = Metadata {
                mode: 0o644,
                xattrs: vec![(ACCESS.to_vec(), list(named, 4, 4, 4))],
                ..Metadata::default()
            };
            assert_eq!(group_matters(&metadata), expected, "{named:?}");
        }
    }

    #[test]
    fn a_list_is_spelt_with_numbers() {
        let value = list((NAMED_GROUP, 5), 4, 7, 0);
        assert_eq!(
            to_text(&value).unwrap(),
            "user::rw-,group::r--,group:12:r-x,mask::rwx,other::---"
        );
        assert_eq!(to_text(&value[..value.len() - 1]), None);
    }
}
