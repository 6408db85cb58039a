use larder_chunk::ChunkId;
use larder_store::{Cause, FileName};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Store(#[from] larder_store::Error),
    #[error("no repository at {0}")]
    NoRepository(String),
    #[error("there is already a repository at {0}")]
    AlreadyExists(String),
    #[error("the repository at {0} has no key files")]
    NoKeys(String),
    #[error("wrong password")]
    WrongPassword,
    #[error("the password is empty")]
    EmptyPassword,
    #[error("{file} has format version {found}, and this larder knows versions up to {known}")]
    NewerVersion { file: FileName, found: u8, known: u8 },
    #[error("{file} is damaged: {reason}")]
    Damaged { file: FileName, reason: String },
    #[error("chunk {0:.12} is missing from the repository")]
    MissingChunk(ChunkId),
    #[error("chunk {id:.12} is malformed: {reason}")]
    MalformedChunk { id: ChunkId, reason: String },
    #[error("this key is write-only, so it cannot {0}")]
    WriteOnly(&'static str),
    #[error("the store does not allow deleting, so nothing was changed ({0})")]
    AppendOnly(larder_store::Error),
    #[error("key {0:.8} is the one in use")]
    KeyInUse(crate::KeyId),
    #[error("cannot encode what is to be stored: {0}")]
    Encoding(#[source] larder_pack::Error),
    #[error("this cannot be stored: {0}")]
    Unstorable(&'static str),
    #[error("verification failed, so nothing was saved: {0}")]
    Verification(String),
    #[error(
        "data that the snapshot needs was pruned or found damaged meanwhile; nothing was saved"
    )]
    Unconfirmed,
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// For `map_err`: a file of the repository could not be decoded.
    pub fn in_file(file: FileName) -> impl Fn(larder_pack::Error) -> Self {
        move |error| match error {
            // For any other file, the claim is believed only once its name has vouched for it.
            larder_pack::Error::NewerVersion(found) if file == FileName::Config => {
                Self::NewerVersion { file, found, known: larder_pack::envelope::VERSION }
            }
            larder_pack::Error::Crypto(larder_crypto::Error::WriteOnly) => {
                Self::WriteOnly("decrypt file contents")
            }
            other => Self::Damaged { file, reason: other.to_string() },
        }
    }

    /// Whether the repository's bytes are at fault, and not the way to them.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::MissingChunk(_) | Self::MalformedChunk { .. })
    }

    pub fn store_cause(&self) -> Option<Cause> {
        match self {
            Self::Store(error) => Some(error.cause),
            _ => None,
        }
    }

    pub fn is_not_found(&self) -> bool {
        self.store_cause() == Some(Cause::NotFound)
    }
}
