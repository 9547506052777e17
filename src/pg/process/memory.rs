//! A memory context for work that leaks.

use pgrx::pg_sys;

/// A child of the current context, which frees it after an error.
pub struct ScratchMemory(pg_sys::MemoryContext);

impl ScratchMemory {
    pub fn new() -> Self {
        // SAFETY: the context is used only through this value, which lives on the caller's stack.
        Self(unsafe { crate::pg::nodes::handles::child_context(c"cardest scratch") })
    }

    /// Runs `work`, and frees what it has allocated in the server.
    pub fn run(&mut self, work: impl FnOnce()) {
        // SAFETY: a live context. `work` returns nothing that could point into it.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.0);
            work();
            pg_sys::MemoryContextSwitchTo(outer);
            pg_sys::MemoryContextReset(self.0);
        }
    }
}

impl Drop for ScratchMemory {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made by this value, and not current.
            unsafe { pg_sys::MemoryContextDelete(self.0) }
        }
    }
}
