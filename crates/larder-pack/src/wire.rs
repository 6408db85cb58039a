//! The one place that turns records into bytes. `docs/format.md` specifies the encoding.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, ensure};

const LIMIT_BYTES: usize = 64 << 20;

pub fn encode<T: Serialize>(record: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(record, bincode::config::standard())
        .expect("records are plain data with known lengths")
}

/// Decodes a record that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let config = bincode::config::standard().with_limit::<LIMIT_BYTES>();
    let (record, used) = bincode::serde::decode_from_slice(bytes, config)
        .map_err(|_| Error::Malformed("its record cannot be decoded"))?;
    ensure(used == bytes.len(), "bytes follow its record")?;
    Ok(record)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_absurd_length_is_refused_without_allocating_it() {
        let claim = encode(&(1u64 << 50));
        assert!(decode::<serde_bytes::ByteBuf>(&claim).is_err());
        assert!(decode::<Vec<u64>>(&claim).is_err());
        assert!(decode::<String>(&claim).is_err());
    }
}
