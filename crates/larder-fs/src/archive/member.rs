//! Reading the members of a tar stream: ustar, with the extensions of GNU and of pax.
//!
//! The `tar` crate decodes the headers. Its own reader is not used, because it takes a stream that
//! was cut between two members for whole, and cannot read a pax value with a line break in it.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Range;

use larder_snapshot::{Attributes, FileTime, Xattr};
use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

use super::{XATTR_KEY, acl};

const BLOCK_BYTES: usize = 512;
const MAX_EXTENSION_BYTES: u64 = 16 << 20;
const MAX_EXTENTS: usize = 1 << 22;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

pub(super) struct Member {
    pub(super) kind: EntryType,
    pub(super) path: Vec<u8>,
    pub(super) link: Vec<u8>,
    pub(super) device: (u32, u32),
    pub(super) attributes: Attributes,
    pub(super) modified: FileTime,
    /// The parts of the file that follow in the stream, in order. The rest is holes.
    pub(super) extents: Vec<Range<u64>>,
    pub(super) bytes: u64,
    pub(super) has_unknown_acl: bool,
}

pub(super) struct Members<R> {
    /// Limited to what is left of the current member.
    input: io::Take<R>,
    padding: u64,
    global: Records,
}

pub(super) fn invalid(why: &str) -> io::Error {
    io::Error::other(why)
}

pub(super) fn cut_short() -> io::Error {
    invalid("it ends too soon")
}

fn number(text: &[u8]) -> io::Result<u64> {
    str::from_utf8(text)
        .ok()
        .and_then(|text| text.trim().parse().ok())
        .ok_or_else(|| invalid("a number in it is malformed"))
}

fn time(text: &[u8]) -> Option<FileTime> {
    let text = str::from_utf8(text).ok()?;
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    FileTime::from_nanos(format!("{whole}{fraction:0<9.9}").parse().ok()?)
}

fn parse_records(mut bytes: &[u8], records: &mut Records) -> Option<()> {
    while bytes.first().is_some_and(|byte| *byte != 0) {
        let space = bytes.iter().position(|byte| *byte == b' ')?;
        let record = bytes
            .split_off(..number(&bytes[..space]).ok()? as usize)?
            .get(space + 1..)?
            .strip_suffix(b"\n")?;
        let (key, value) = record.split_at(record.iter().position(|byte| *byte == b'=')?);
        // The oldest sparse format repeats two keys. Together they are the map of the next one.
        match key {
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" => {
                records
                    .entry(b"GNU.sparse.map".into())
                    .or_default()
                    .extend([&value[1..], b","].concat());
            }
            _ => _ = records.insert(key.to_vec(), value[1..].to_vec()),
        }
    }
    Some(())
}

impl<R: Read> Members<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input: input.take(0), padding: 0, global: Records::new() }
    }

    /// The current member's data.
    pub(super) fn data(&mut self) -> &mut impl Read {
        &mut self.input
    }

    fn block(&mut self, block: &mut [u8; BLOCK_BYTES]) -> io::Result<()> {
        let read = self.input.get_mut().read_exact(block);
        read.map_err(
            |error| if error.kind() == io::ErrorKind::UnexpectedEof { cut_short() } else { error },
        )
    }

    fn begin_data(&mut self, bytes: u64) {
        self.input.set_limit(bytes);
        self.padding = bytes.wrapping_neg() % BLOCK_BYTES as u64;
    }

    fn header(&mut self) -> io::Result<Option<Header>> {
        self.input.set_limit(self.input.limit().saturating_add(std::mem::take(&mut self.padding)));
        io::copy(&mut self.input, &mut io::sink())?;
        let mut header = Header::new_old();
        self.block(header.as_mut_bytes())?;
        if header.as_bytes().iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        let mut expected = header.clone();
        expected.set_cksum();
        if header.cksum().ok() != expected.cksum().ok() {
            return Err(invalid(
                "a header is damaged, or it is not a tar archive, plain or compressed with gzip or zstd",
            ));
        }
        Ok(Some(header))
    }

    /// `None` at the end marker. All that follows it is read too, which checks a compressed stream.
    pub(super) fn next(&mut self) -> io::Result<Option<Member>> {
        let mut records = self.global.clone();
        loop {
            let Some(header) = self.header()? else {
                let mut rest = Vec::new();
                while self.input.get_mut().take(1 << 20).read_to_end(&mut rest)? > 0 {
                    if rest.drain(..).any(|byte| byte != 0) {
                        return Err(invalid("more follows its end marker"));
                    }
                }
                return Ok(None);
            };
            let kind = header.entry_type();
            if !matches!(
                kind,
                EntryType::XHeader
                    | EntryType::XGlobalHeader
                    | EntryType::GNULongName
                    | EntryType::GNULongLink
            ) {
                return self.member(&header, &records).map(Some);
            }
            self.begin_data(
                Some(header.entry_size()?)
                    .filter(|bytes| *bytes <= MAX_EXTENSION_BYTES)
                    .ok_or_else(|| invalid("a header is absurdly long"))?,
            );
            let mut bytes = Vec::new();
            self.input.read_to_end(&mut bytes)?;
            if kind.is_gnu_longname() || kind.is_gnu_longlink() {
                let key = if kind.is_gnu_longname() { "path" } else { "linkpath" };
                records.insert(
                    key.into(),
                    bytes.split(|byte| *byte == 0).next().unwrap_or_default().to_vec(),
                );
            } else {
                parse_records(&bytes, &mut records)
                    .ok_or_else(|| invalid("an extended header is malformed"))?;
            }
            if kind.is_pax_global_extensions() {
                self.global.clone_from(&records);
            }
        }
    }

    fn member(&mut self, header: &Header, records: &Records) -> io::Result<Member> {
        let get = |key: &str| records.get(key.as_bytes()).filter(|value| !value.is_empty());
        let either = |key, field: io::Result<u64>| get(key).map_or(field, |text| number(text));
        let id = |key, field: io::Result<u64>| {
            u32::try_from(either(key, field.or(Ok(0)))?)
                .map_err(|_| invalid("an owner's number is too large"))
        };
        let name = |key, field: Option<&[u8]>| {
            String::from_utf8_lossy(get(key).map_or(field.unwrap_or_default(), |name| name))
                .into_owned()
        };
        let (xattrs, has_unknown_acl) = xattrs(records);
        let attributes = Attributes {
            mode: header.mode()? & 0o7777,
            uid: id("uid", header.uid())?,
            gid: id("gid", header.gid())?,
            user: name("uname", header.username_bytes()),
            group: name("gname", header.groupname_bytes()),
            xattrs,
        };
        let modified = match get("mtime") {
            Some(text) => time(text).ok_or_else(|| invalid("a time in it is malformed"))?,
            None => FileTime { seconds: header.mtime()? as i64, nanos: 0 },
        };
        let stored_bytes =
            if header.entry_type().is_dir() { 0 } else { either("size", header.entry_size())? };
        let (extents, bytes) = self.extents(header, &get, stored_bytes)?;
        let device = |number: io::Result<Option<u32>>| number.ok().flatten().unwrap_or(0);
        Ok(Member {
            kind: header.entry_type(),
            path: get("GNU.sparse.name")
                .or(get("path"))
                .cloned()
                .unwrap_or_else(|| header.path_bytes().into()),
            link: get("linkpath")
                .cloned()
                .unwrap_or_else(|| header.link_name_bytes().unwrap_or_default().into()),
            device: (device(header.device_major()), device(header.device_minor())),
            attributes,
            modified,
            extents,
            bytes,
            has_unknown_acl,
        })
    }

    /// Reads the map of a sparse file in any of GNU's four formats. Also returns the file's length.
    fn extents<'a>(
        &mut self,
        header: &Header,
        get: &dyn Fn(&str) -> Option<&'a Vec<u8>>,
        stored_bytes: u64,
    ) -> io::Result<(Vec<Range<u64>>, u64)> {
        let real_bytes = get("GNU.sparse.realsize")
            .or(get("GNU.sparse.size"))
            .map(|text| number(text))
            .transpose()?;
        let (numbers, bytes) =
            match (header.as_gnu().filter(|_| header.entry_type().is_gnu_sparse()), real_bytes) {
                (Some(gnu), _) => (
                    self.map_in_headers(&gnu.sparse, gnu.is_extended(), stored_bytes)?,
                    gnu.real_size()?,
                ),
                (None, Some(bytes)) if get("GNU.sparse.major").is_some() => {
                    (self.map_in_data(stored_bytes)?, bytes)
                }
                (None, bytes) => {
                    self.begin_data(stored_bytes);
                    let listed = get("GNU.sparse.map")
                        .into_iter()
                        .flat_map(|map| map.split(|byte| *byte == b','))
                        .filter(|text| !text.is_empty());
                    bytes.map_or(Ok((vec![0, stored_bytes], stored_bytes)), |bytes| {
                        Ok::<_, io::Error>((listed.map(number).collect::<io::Result<_>>()?, bytes))
                    })?
                }
            };
        let extents: Vec<_> = numbers
            .as_chunks()
            .0
            .iter()
            .map(|[start, len]| *start..start.saturating_add(*len))
            .collect();
        let fits = extents.is_sorted_by(|a, b| a.end <= b.start)
            && extents.last().is_none_or(|last| last.end <= bytes)
            && extents.iter().map(|extent| extent.end - extent.start).sum::<u64>()
                == self.input.limit();
        if fits {
            Ok((extents, bytes))
        } else {
            Err(invalid("the map of a sparse file does not fit it"))
        }
    }

    fn map_in_headers(
        &mut self,
        first: &[GnuSparseHeader],
        mut has_more: bool,
        stored_bytes: u64,
    ) -> io::Result<Vec<u64>> {
        let read = |extents: &[GnuSparseHeader]| {
            let used = extents.iter().filter(|extent| !extent.is_empty());
            used.flat_map(|extent| [extent.offset(), extent.length()])
                .collect::<io::Result<Vec<_>>>()
        };
        let mut numbers = read(first)?;
        while has_more && numbers.len() < 2 * MAX_EXTENTS {
            let mut more = GnuExtSparseHeader::new();
            self.block(more.as_mut_bytes())?;
            numbers.extend(read(more.sparse())?);
            has_more = more.is_extended();
        }
        self.begin_data(stored_bytes);
        Ok(numbers)
    }

    /// A count and then pairs, each on a line, padded to a whole block.
    fn map_in_data(&mut self, stored_bytes: u64) -> io::Result<Vec<u64>> {
        self.begin_data(stored_bytes);
        let (mut numbers, mut line, mut block) = (Vec::new(), Vec::new(), [0; BLOCK_BYTES]);
        let is_complete = |numbers: &[u64]| {
            numbers.first().is_some_and(|count| numbers.len() as u64 > count.saturating_mul(2))
        };
        while !is_complete(&numbers) && numbers.len() < 2 * MAX_EXTENTS && line.len() < BLOCK_BYTES
        {
            self.input.read_exact(&mut block)?;
            for byte in block {
                match byte {
                    b'\n' if !is_complete(&numbers) => {
                        numbers.push(number(&std::mem::take(&mut line))?)
                    }
                    _ => line.push(byte),
                }
            }
        }
        Ok(numbers.into_iter().skip(1).collect())
    }
}

/// Sorted by name. Also says whether an ACL had to be left out.
fn xattrs(records: &Records) -> (Vec<Xattr>, bool) {
    let unescape = |name: &[u8]| match str::from_utf8(name) {
        Ok(name) => name.replace("%3D", "=").replace("%25", "%").into_bytes(),
        Err(_) => name.to_vec(),
    };
    let named = records
        .iter()
        .filter_map(|(key, value)| Some((unescape(key.strip_prefix(XATTR_KEY)?), value.clone())));
    let (mut xattrs, mut has_unknown_acl): (BTreeMap<_, _>, _) = (named.collect(), false);
    for kind in ["access", "default"] {
        let name = format!("system.posix_acl_{kind}").into_bytes();
        let text = records
            .get(format!("SCHILY.acl.{kind}").as_bytes())
            .filter(|text| !text.is_empty() && !xattrs.contains_key(&name));
        match text.map(|text| acl::to_xattr(&String::from_utf8_lossy(text))) {
            // Without a mask, an access ACL says no more than the mode does.
            Some(Some(value)) if kind == "default" || value.len() > 4 + 3 * 8 => {
                _ = xattrs.insert(name, value)
            }
            Some(None) => has_unknown_acl = true,
            _ => {}
        }
    }
    (xattrs.into_iter().map(|(name, value)| Xattr { name, value }).collect(), has_unknown_acl)
}
