//! Tables, columns and filters made while planning, kept from one statement to the next. As in `memo`, a name holds all that its
//! value depends on.

use std::any::Any;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

/// Those of a few dozen statements. Both limits are arbitrary.
const MAX_ENTRIES: usize = 128;
const MAX_BYTES: usize = 16 << 20;

struct Entry {
    name: u64,
    bytes: usize,
    value: Rc<dyn Any>,
}

thread_local! {
    /// The one used last comes first.
    static KEPT: RefCell<VecDeque<Entry>> = RefCell::default();
}

/// What `make` gave for `name` lately, or else gives now. It returns the value and about its size.
pub fn recent<T: 'static>(name: u64, make: impl FnOnce() -> Option<(T, usize)>) -> Option<Rc<T>> {
    let is_it = |entry: &Entry| entry.name == name && entry.value.is::<T>();
    let kept = KEPT.with_borrow_mut(|kept| kept.remove(kept.iter().position(is_it)?));
    let entry = kept.or_else(|| make().map(|(value, bytes)| Entry { name, bytes, value: Rc::new(value) }))?;
    let value = entry.value.clone();
    KEPT.with_borrow_mut(|kept| {
        kept.push_front(entry);
        let mut bytes = 0;
        let fitting = kept.iter().take(MAX_ENTRIES).take_while(|entry| {
            bytes += entry.bytes;
            bytes <= MAX_BYTES
        });
        kept.truncate(fitting.count());
    });
    value.downcast().ok()
}

/// As `recent`, for a value that may have no name.
pub fn recent_if_named<T: 'static>(
    name: Option<u64>,
    make: impl FnOnce() -> Option<(T, usize)>,
) -> Option<Rc<T>> {
    match name {
        Some(name) => recent(name, make),
        None => Some(Rc::new(make()?.0)),
    }
}
