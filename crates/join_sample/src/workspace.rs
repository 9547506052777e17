//! Arrays in memory that the caller provides, so that it can account for them or keep them in files.

use bytemuck::Pod;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

pub trait Words: AsRef<[u64]> + AsMut<[u64]> {}

impl<T: AsRef<[u64]> + AsMut<[u64]>> Words for T {}

pub trait Workspace {
    /// This many zeros.
    fn allocate(&self, words: usize) -> Box<dyn Words>;
    /// Called every few milliseconds of work. It may unwind, to cancel that work.
    fn check_interrupts(&self);
}

/// The process's own memory, for work that is small by construction.
pub struct Heap;

impl Workspace for Heap {
    fn allocate(&self, words: usize) -> Box<dyn Words> {
        Box::new(vec![0; words])
    }

    fn check_interrupts(&self) {}
}

/// `0..len`, with a check for interrupts now and then.
pub fn checked_range(workspace: &dyn Workspace, len: usize) -> impl Iterator<Item = usize> {
    (0..len).inspect(|index| {
        if index % 16_384 == 0 {
            workspace.check_interrupts();
        }
    })
}

pub struct Array<T> {
    words: Box<dyn Words>,
    len: usize,
    item: PhantomData<T>,
}

impl<T: Pod> Array<T> {
    pub fn new(workspace: &dyn Workspace) -> Self {
        Self::zeroed(workspace, 0)
    }

    pub fn zeroed(workspace: &dyn Workspace, len: usize) -> Self {
        Self { words: workspace.allocate((len * size_of::<T>()).div_ceil(8)), len, item: PhantomData }
    }

    pub fn from_fn(workspace: &dyn Workspace, len: usize, mut item: impl FnMut(usize) -> T) -> Self {
        let mut array = Self::zeroed(workspace, len);
        let items = &mut *array;
        checked_range(workspace, len).for_each(|index| items[index] = item(index));
        array
    }

    pub fn extend(&mut self, workspace: &dyn Workspace, items: &[T]) {
        let (start, end) = (self.len, self.len + items.len());
        if end * size_of::<T>() > size_of_val((*self.words).as_ref()) {
            let old = &**self;
            let mut grown = Self::zeroed(workspace, end.max(2 * start));
            for (to, from) in grown.chunks_mut(1 << 20).zip(old.chunks(1 << 20)) {
                workspace.check_interrupts();
                to[..from.len()].copy_from_slice(from);
            }
            *self = grown;
        }
        self.len = end;
        self[start..].copy_from_slice(items);
    }
}

impl<T: Pod> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &bytemuck::cast_slice((*self.words).as_ref())[..self.len]
    }
}

impl<T: Pod> DerefMut for Array<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut bytemuck::cast_slice_mut((*self.words).as_mut())[..self.len]
    }
}
