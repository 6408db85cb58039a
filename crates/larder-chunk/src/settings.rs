use std::fmt;

use serde::{Deserialize, Serialize};

/// No chunk is longer, whatever the settings.
pub const MAX_CHUNK_BYTES: usize = 16 << 20;

/// How a repository cuts files. Built through its constructors, it is always in range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Method", into = "Method")]
pub struct Chunking(pub(crate) Method);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Method {
    FastCdc { average_bytes: u64 },
    Fixed { bytes: u64 },
}

#[derive(Debug, thiserror::Error)]
#[error("{method} chunks must be between {least} bytes and {} MiB, not {asked} bytes", most >> 20)]
pub struct ChunkingError {
    method: &'static str,
    least: u64,
    most: u64,
    asked: u64,
}

impl Chunking {
    /// Content-defined chunks between a quarter of the average and four times it.
    pub fn fastcdc(average_bytes: u64) -> Result<Self, ChunkingError> {
        Method::FastCdc { average_bytes }.try_into()
    }

    pub fn fixed(bytes: u64) -> Result<Self, ChunkingError> {
        Method::Fixed { bytes }.try_into()
    }
}

impl Default for Chunking {
    fn default() -> Self {
        Self(Method::FastCdc { average_bytes: 64 << 10 })
    }
}

impl TryFrom<Method> for Chunking {
    type Error = ChunkingError;

    fn try_from(wanted: Method) -> Result<Self, ChunkingError> {
        let limit = MAX_CHUNK_BYTES as u64;
        let (method, least, most, asked) = match wanted {
            Method::FastCdc { average_bytes } => ("fastcdc", 256, limit / 4, average_bytes),
            Method::Fixed { bytes } => ("fixed", 64, limit, bytes),
        };
        if (least..=most).contains(&asked) {
            Ok(Self(wanted))
        } else {
            Err(ChunkingError { method, least, most, asked })
        }
    }
}

impl From<Chunking> for Method {
    fn from(chunking: Chunking) -> Self {
        chunking.0
    }
}

impl fmt::Display for Chunking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (method, bytes) = match self.0 {
            Method::FastCdc { average_bytes } => ("fastcdc", average_bytes),
            Method::Fixed { bytes } => ("fixed", bytes),
        };
        match bytes.trailing_zeros() {
            20.. => write!(f, "{method}:{}MiB", bytes >> 20),
            10.. => write!(f, "{method}:{}KiB", bytes >> 10),
            _ => write!(f, "{method}:{bytes}"),
        }
    }
}
