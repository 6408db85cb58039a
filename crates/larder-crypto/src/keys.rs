use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::{Entropy, Error, recipient};

/// The generation of the keys. Only one exists; the field is reserved for rotation.
pub(crate) const EPOCH: u32 = 0;

/// The format version that ciphertexts are bound to, so that none can be passed off as another's.
const FORMAT: u8 = 1;

/// What every key of a repository holds, in the order of a key file.
type Shared = [[u8; 32]; 5];

/// What a key can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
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
        let shared = [entropy.array(), entropy.array(), entropy.array(), entropy.array(), public];
        Self::of(&Zeroizing::new(shared), Some(*secret))
    }

    /// The repository's id is a hash of what all its keys share. Every ciphertext is bound to it,
    /// so a planted key file with another public key opens nothing.
    fn of(shared: &Shared, content_secret: Option<[u8; 32]>) -> Self {
        let [chunk_id, gear, convergence, metadata, content_public] = *shared;
        let repository = blake3::derive_key("larder 1 repository", shared.as_flattened());
        Self { repository, chunk_id, gear, convergence, metadata, content_public, content_secret }
    }

    fn shared(&self) -> Zeroizing<Shared> {
        [self.chunk_id, self.gear, self.convergence, self.metadata, self.content_public].into()
    }

    /// Cuts files at the same places as `other` does. Every other key stays its own.
    pub fn cutting_like(mut self, other: &Self) -> Self {
        self.gear = other.gear;
        Self::of(&self.shared(), self.content_secret)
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

    /// Names the repository. It is not secret.
    pub fn repository_id(&self) -> &[u8; 32] {
        &self.repository
    }

    pub fn chunk_id_key(&self) -> &[u8; 32] {
        &self.chunk_id
    }

    pub fn gear_key(&self) -> &[u8; 32] {
        &self.gear
    }

    /// Ties a ciphertext to this repository, this format, this epoch and what it is for.
    pub(crate) fn binding(&self, purpose: &[u8]) -> Vec<u8> {
        [&self.repository[..], &[FORMAT], &EPOCH.to_le_bytes(), purpose].concat()
    }

    pub(crate) fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        // With room for the tag, so that sealing leaves no copy behind in a freed buffer.
        let mut bytes = Zeroizing::new(Vec::with_capacity(6 * 32 + crate::TAG_BYTES));
        self.shared().iter().chain(&self.content_secret).for_each(|key| bytes.extend(key));
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (values, []) = bytes.as_chunks() else { return Err(Error::Inauthentic) };
        match values.split_first_chunk() {
            Some((shared, [])) => Ok(Self::of(shared, None)),
            Some((shared, [secret])) if recipient::are_a_pair(secret, &shared[4]) => {
                Ok(Self::of(shared, Some(*secret)))
            }
            _ => Err(Error::Inauthentic),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{OsEntropy, Purpose};

    #[test]
    fn a_key_with_any_secret_replaced_opens_nothing() {
        let keys = Keys::generate(&OsEntropy);
        let sealed = keys.seal(Purpose::Config, b"settings", &OsEntropy);
        let opens = |bytes: &[u8]| {
            Keys::from_bytes(bytes).and_then(|keys| keys.open(Purpose::Config, &sealed)).is_ok()
        };
        for genuine in [keys.to_bytes(), keys.write_only().to_bytes()] {
            assert!(opens(&genuine));
            for at in (5..genuine.len()).step_by(32) {
                let mut planted = genuine.clone();
                planted[at] ^= 1;
                assert!(!opens(&planted), "byte {at}");
            }
        }
    }
}
