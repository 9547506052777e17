//! Lists, bitmapsets, and typed handles to nodes.

use pgrx::pg_sys;

/// Declares a copyable, non-null pointer to a node, through which its scalar fields can be read.
macro_rules! handle {
    ($(#[$doc:meta])* $name:ident, $node:ty) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(std::ptr::NonNull<$node>);

        #[allow(dead_code, reason = "not every kind of node is reached in every way")]
        impl $name {
            /// # Safety
            /// `pointer` is null, or points to such a node for as long as the handle is used.
            pub(in crate::pg) unsafe fn new(pointer: *mut $node) -> Option<Self> {
                std::ptr::NonNull::new(pointer).map(Self)
            }

            /// # Safety
            /// As `new`, for the list and each of its elements.
            pub(in crate::pg) unsafe fn list(list: *mut pgrx::pg_sys::List) -> impl Iterator<Item = Self> + Clone {
                // SAFETY: the caller's promise.
                unsafe { $crate::pg::nodes::handles::pointers::<$node>(list) }.filter_map(std::ptr::NonNull::new).map(Self)
            }

            pub(in crate::pg) fn as_ptr(self) -> *mut $node {
                self.0.as_ptr()
            }
        }

        impl std::ops::Deref for $name {
            type Target = $node;

            fn deref(&self) -> &$node {
                // SAFETY: promised when the handle was made. No reference is held across a call that writes.
                unsafe { self.0.as_ref() }
            }
        }
    };
}
pub(in crate::pg) use handle;

/// # Safety
/// `list` is NIL or a valid list that does not change while the slice is used.
pub(in crate::pg) unsafe fn cells<'a>(list: *mut pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list's elements are an array of its length.
    unsafe {
        list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

/// # Safety
/// As `cells`, and the list holds pointers.
pub(in crate::pg) unsafe fn pointers<T>(list: *mut pg_sys::List) -> impl Iterator<Item = *mut T> + Clone {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// As `cells`, and the list holds OIDs.
pub(in crate::pg) unsafe fn oids(list: *mut pg_sys::List) -> impl Iterator<Item = pg_sys::Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value) }
}

/// A new list in the current memory context.
pub(in crate::pg) fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: appending stores the pointer and does not follow it.
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// # Safety
/// `set` is null or a valid bitmapset that does not change while it is iterated.
pub(in crate::pg) unsafe fn members(set: *const pg_sys::Bitmapset) -> impl Iterator<Item = usize> + Clone {
    // SAFETY: a bitmapset has `nwords` words.
    let words = unsafe { set.as_ref().map_or(&[][..], |set| set.words.as_slice(set.nwords as usize)) };
    let bits = pg_sys::bitmapword::BITS as usize;
    words.iter().enumerate().flat_map(move |(index, &word)| {
        let rest = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
        rest.take_while(|&rest| rest != 0).map(move |rest| index * bits + rest.trailing_zeros() as usize)
    })
}

/// The node as a `T`, if it has `tag`.
///
/// # Safety
/// `node` is null or a valid node, and `T` is the struct of `tag`.
pub(in crate::pg) unsafe fn cast<'a, T>(node: *mut pg_sys::Node, tag: pg_sys::NodeTag) -> Option<&'a T> {
    // SAFETY: the caller's promise.
    unsafe { node.as_ref().filter(|node| node.type_ == tag).map(|_| &*node.cast::<T>()) }
}

/// # Safety
/// The result is not used after the current memory context is reset.
pub(in crate::pg) unsafe fn child_context(name: &'static std::ffi::CStr) -> pg_sys::MemoryContext {
    let (initial, greatest) =
        (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
    // SAFETY: the name is static, as the context requires.
    unsafe {
        pg_sys::AllocSetContextCreateInternal(
            pg_sys::CurrentMemoryContext,
            name.as_ptr(),
            0,
            initial,
            greatest,
        )
    }
}
