use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::{Entropy, Error, recipient};

/// The generation of the keys. Only one exists; the field is reserved for rotation.
pub(crate) const EPOCH: u32 = 0;

/// What a key can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Full,
    /// Can add snapshots and read names and structure, but not file contents.
    WriteOnly,
}

/// A repository's secrets.
#[derive(Clone, ZeroizeOnDrop)]
pub struct Keys {
    pub(crate) repository: [u8; 32],
    chunk_id: [u8; 32],
    gear: [u8; 32],
    pub(crate) convergence: [u8; 32],
    pub(crate) metadata: [u8; 32],
    pub(crate) content_public: [u8; 32],
    pub(crate) content_secret: Option<[u8; 32]>,
}

impl Keys {
    pub fn generate(entropy: &dyn Entropy) -> Self {
        let (secret, public) = recipient::key_pair(entropy);
        Self {
            repository: entropy.array(),
            chunk_id: entropy.array(),
            gear: entropy.array(),
            convergence: entropy.array(),
            metadata: entropy.array(),
            content_public: public,
            content_secret: Some(*secret),
        }
    }

    /// Cuts files at the same places as `other` does. Every other key stays its own.
    pub fn cutting_like(mut self, other: &Self) -> Self {
        self.gear = other.gear;
        self
    }

    /// The same keys without the one that opens file contents.
    pub fn write_only(&self) -> Self {
        let mut keys = self.clone();
        zeroize::Zeroize::zeroize(&mut keys.content_secret);
        keys
    }

    pub fn access(&self) -> Access {
        if self.content_secret.is_some() { Access::Full } else { Access::WriteOnly }
    }

    /// A random name for the repository. It is not secret.
    pub fn repository_id(&self) -> &[u8; 32] {
        &self.repository
    }

    pub fn chunk_id_key(&self) -> &[u8; 32] {
        &self.chunk_id
    }

    pub fn gear_key(&self) -> &[u8; 32] {
        &self.gear
    }

    /// Ties a ciphertext to this repository, this epoch and what it is for.
    pub(crate) fn binding(&self, purpose: &[u8]) -> Vec<u8> {
        [&self.repository[..], &EPOCH.to_le_bytes(), purpose].concat()
    }

    pub(crate) fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        // With room for the tag, so that sealing leaves no copy behind in a freed buffer.
        let mut bytes = Zeroizing::new(Vec::with_capacity(7 * 32 + crate::TAG_BYTES));
        let always = [
            &self.repository,
            &self.chunk_id,
            &self.gear,
            &self.convergence,
            &self.metadata,
            &self.content_public,
        ];
        always.into_iter().chain(&self.content_secret).for_each(|key| bytes.extend(key));
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        match bytes.as_chunks() {
            ([repository, chunk_id, gear, convergence, metadata, public, secret @ ..], [])
                if secret.len() <= 1 =>
            {
                Ok(Self {
                    repository: *repository,
                    chunk_id: *chunk_id,
                    gear: *gear,
                    convergence: *convergence,
                    metadata: *metadata,
                    content_public: *public,
                    content_secret: secret.first().copied(),
                })
            }
            _ => Err(Error::Inauthentic),
        }
    }
}
