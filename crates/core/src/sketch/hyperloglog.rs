//! The HyperLogLog sketch of distinct keys (Flajolet, Fusy, Gandouet and Meunier).

use crate::codec::{Damage, ensure};
use crate::util::hash::HASH_BITS;

/// A hash's low bits choose its register, so they take no part in its rank.
const MAX_REGISTER_BITS: u32 = 10;
pub(super) const MAX_RANK: u8 = (HASH_BITS - MAX_REGISTER_BITS + 1) as u8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HyperLogLog {
    registers: Vec<u8>,
}

impl HyperLogLog {
    /// `registers` must be a power of two, up to 1024.
    pub fn new(registers: usize) -> Self {
        assert!(is_valid_size(registers));
        Self { registers: vec![0; registers] }
    }

    pub(super) fn from_registers(registers: &[u8]) -> Result<Self, Damage> {
        ensure(is_valid_size(registers.len()) && registers.iter().all(|&rank| rank <= MAX_RANK))?;
        Ok(Self { registers: registers.to_vec() })
    }

    pub fn registers(&self) -> &[u8] {
        &self.registers
    }

    #[inline]
    pub fn insert(&mut self, hash: u64) {
        let index = hash as usize & (self.registers.len() - 1);
        self.registers[index] = self.registers[index].max(rank(hash));
    }

    /// Becomes the sketch of the union. Both must have as many registers.
    pub fn merge(&mut self, other: &Self) {
        debug_assert_eq!(self.registers.len(), other.registers.len());
        self.registers.iter_mut().zip(&other.registers).for_each(|(rank, &other)| *rank = other.max(*rank));
    }

    /// Ertl's improved estimator, which needs no switch to linear counting for small sets.
    pub fn distinct(&self) -> f64 {
        let size = self.registers.len() as f64;
        let empty = self.registers.iter().filter(|&&rank| rank == 0).count() as f64;
        if empty == size {
            return 0.0;
        }
        let filled: f64 = self.registers.iter().filter(|&&rank| rank > 0).map(|&rank| exceeding(rank)).sum();
        let (mut power, mut for_empty) = (empty / size, empty / size);
        for doubling in 0..16 {
            power *= power;
            for_empty += power * f64::from(1 << doubling);
        }
        // The harmonic mean's bias is 1.079 / size when all registers are filled, and less before.
        let bias = 1.0 + (1.079 - 0.579 * empty / size) / size;
        size * size / (2.0 * std::f64::consts::LN_2 * bias * (size * for_empty + filled))
    }

    /// The relative standard error of `distinct`.
    pub fn standard_error(&self) -> f64 {
        1.04 / (self.registers.len() as f64).sqrt()
    }
}

fn is_valid_size(registers: usize) -> bool {
    registers.is_power_of_two() && registers <= 1 << MAX_REGISTER_BITS
}

/// Small hashes rank highest, so the keys of an AKMV are the ones that decide a large set's registers.
#[inline]
fn rank(hash: u64) -> u8 {
    (((hash << (64 - HASH_BITS)).leading_zeros() + 1) as u8).min(MAX_RANK)
}

/// The chance that a key ranks above `rank`.
pub(super) fn exceeding(rank: u8) -> f64 {
    1.0 / (1u64 << rank) as f64
}
