//! Holds what the first pass found until the second needs it: in memory, then in a temporary file.

use crate::pg::storage::temp_file::TempFile;
use std::ops::Range;

pub enum Spooled {
    InMemory(Vec<u8>),
    OnDisk(Range<usize>),
}

pub struct Spool {
    memory_left: usize,
    file: Option<TempFile>,
}

impl Spool {
    pub fn new(memory_bytes: usize) -> Self {
        Self { memory_left: memory_bytes, file: None }
    }

    pub fn put(&mut self, blob: Vec<u8>) -> Spooled {
        if let Some(left) = self.memory_left.checked_sub(blob.len()) {
            self.memory_left = left;
            return Spooled::InMemory(blob);
        }
        Spooled::OnDisk(self.file.get_or_insert_with(TempFile::create).append(&blob))
    }

    /// Frees a blob from this spool, which ends with the transaction.
    pub fn take(&self, spooled: Spooled) -> Vec<u8> {
        match spooled {
            Spooled::InMemory(blob) => blob,
            on_disk => self.get(&on_disk, |blob| Ok(blob.to_vec())),
        }
    }

    pub fn get<T>(
        &self,
        spooled: &Spooled,
        decode: fn(&[u8]) -> Result<T, cardest_core::codec::Damage>,
    ) -> T {
        let decoded = match (spooled, &self.file) {
            (Spooled::InMemory(blob), _) => decode(blob),
            (Spooled::OnDisk(extent), file) => {
                decode(&file.as_ref().expect("a spool that spilled").read(extent))
            }
        };
        decoded.unwrap_or_else(|damage| panic!("could not read a temporary file back: {damage}"))
    }
}
