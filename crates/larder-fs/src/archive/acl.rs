//! From the text of an ACL, as archives have it, to the attribute in which Linux keeps it.

/// `None` if the text cannot be understood, or names someone who is unknown here.
pub(super) fn to_xattr(text: &str) -> Option<Vec<u8>> {
    let mut entries = Vec::new();
    for line in
        text.split([',', '\n']).map(|line| line.split('#').next().unwrap_or_default().trim())
    {
        let (tag, who, rights, number) = match line.split(':').collect::<Vec<_>>()[..] {
            [""] => continue,
            [tag, who, rights] => (tag, who, rights, who),
            [tag, who, rights, number] => (tag, who, rights, number),
            _ => return None,
        };
        let (tag, id): (u16, u32) = match (tag, who) {
            ("user", "") => (0x01, u32::MAX),
            ("user", _) => {
                (0x02, number.parse().ok().or_else(|| Some(uzers::get_user_by_name(who)?.uid()))?)
            }
            ("group", "") => (0x04, u32::MAX),
            ("group", _) => {
                (0x08, number.parse().ok().or_else(|| Some(uzers::get_group_by_name(who)?.gid()))?)
            }
            ("mask", _) => (0x10, u32::MAX),
            ("other", _) => (0x20, u32::MAX),
            _ => return None,
        };
        let bits = [('r', 4u16), ('w', 2), ('x', 1)]
            .iter()
            .filter(|(letter, _)| rights.contains(*letter))
            .map(|(_, bit)| bit)
            .sum::<u16>();
        entries.push((tag, id, bits));
    }
    entries.sort_unstable();
    let entry = |(tag, id, bits): (u16, u32, u16)| {
        [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    Some(2u32.to_le_bytes().into_iter().chain(entries.into_iter().flat_map(entry)).collect())
}
