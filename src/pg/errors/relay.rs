//! Carries the server's errors through Rust's frames without changing them.
//!
//! pgrx turns an error into a panic and back. It keeps only the texts, and only those SQLSTATEs that it knows. But
//! the server calls each error context callback whenever it raises an error. So one callback copies the error as it is
//! first raised, and another fills the copy's fields in when pgrx raises it again.

use super::out_of_memory;
use super::report::{caught, report_of, wrapped};
use super::reserve::{release_reserve, secure_reserve};
use crate::pg::nodes::handles::pointers;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, ErrorContextCallback, ErrorData};
use pgrx::{PgLogLevel, PgSqlErrorCode};
use std::ffi::{CStr, c_char, c_int, c_void};

// The callbacks run while an error is being built, so they call these without pgrx's guard.
unsafe extern "C-unwind" {
    fn geterrcode() -> c_int;
    fn CopyErrorData() -> *mut ErrorData;
    fn FreeErrorData(error: *mut ErrorData);
    fn lappend(list: *mut pg_sys::List, item: *mut c_void) -> *mut pg_sys::List;
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errdetail_internal(format: *const c_char, ...) -> c_int;
    fn errdetail_log(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn errcontext_msg(format: *const c_char, ...) -> c_int;
    fn errposition(position: c_int) -> c_int;
    fn internalerrposition(position: c_int) -> c_int;
    fn internalerrquery(query: *const c_char) -> c_int;
    fn err_generic_string(field: c_int, text: *const c_char) -> c_int;
}

/// Keeps pgrx from taking a backtrace of each ordinary error. Under `RUST_BACKTRACE` that would become the error's
/// detail, and take a tenth of a second in which no interrupt is served.
pub fn install() {
    let for_panics = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if panic.payload_as_str().is_some() {
            for_panics(panic);
        }
    }));
}

/// Runs the body of a SQL function, or of a worker. Its errors, a lack of memory included, are ordinary ones.
pub fn relaying_errors<T>(work: impl FnOnce() -> T) -> T {
    if !secure_reserve() {
        out_of_memory::error().raise();
    }
    intercept(work).unwrap_or_else(|raised| raised.rethrow())
}

/// An error on its way back to the server.
pub(in crate::pg) struct Raised {
    pub error: Box<CaughtError>,
    original: Option<*mut ErrorData>,
}

struct Copies {
    memory: pg_sys::MemoryContext,
    errors: *mut pg_sys::List,
}

/// Runs `work`, during which the current memory context must not be reset.
pub(in crate::pg) fn intercept<T>(work: impl FnOnce() -> T) -> Result<T, Raised> {
    wrapped(work, run_intercepted)
}

fn run_intercepted(work: &mut dyn FnMut()) -> Result<(), Raised> {
    // SAFETY: reads a global.
    let mut copies = Copies { memory: unsafe { pg_sys::CurrentMemoryContext }, errors: std::ptr::null_mut() };
    // SAFETY: the argument that the callback expects, which outlives the work.
    let outcome = unsafe { caught_with_callback(copy_error, (&raw mut copies).cast(), work) };
    outcome.map_err(|error| {
        // A handler may have caught later errors, and then raised an earlier one again.
        // SAFETY: a list of copies, each of which has a message.
        let original = unsafe { pointers::<ErrorData>(copies.errors) }.filter(|&copy| {
            // SAFETY: as above.
            unsafe { CStr::from_ptr((*copy).message) }.to_string_lossy() == report_of(&error).message()
        });
        Raised { original: original.last(), error }
    })
}

/// Like `caught`. Meanwhile the server calls `callback` for each message that it raises.
///
/// # Safety
/// `callback` can be called with `argument` until `work` ends.
pub(in crate::pg) unsafe fn caught_with_callback(
    callback: unsafe extern "C-unwind" fn(*mut c_void),
    argument: *mut c_void,
    work: &mut dyn FnMut(),
) -> Result<(), Box<CaughtError>> {
    // SAFETY: the frame is taken off the server's stack again, since `caught` always returns.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut frame = ErrorContextCallback { previous, callback: Some(callback), arg: argument };
        pg_sys::error_context_stack = &raw mut frame;
        let outcome = caught(work);
        pg_sys::error_context_stack = previous;
        outcome
    }
}

impl Raised {
    /// Only pgrx's own guard may catch it next.
    pub fn rethrow(self) -> ! {
        if let Some(original) = self.original {
            // SAFETY: the frame lies beside the copy. Whoever catches the error takes it off the server's stack.
            unsafe {
                let bytes = size_of::<ErrorContextCallback>();
                let frame = pg_sys::MemoryContextAlloc((*original).assoc_context, bytes).cast();
                let previous = (&raw mut pg_sys::error_context_stack).replace(frame);
                frame.write(ErrorContextCallback {
                    previous,
                    callback: Some(restore_error),
                    arg: original.cast(),
                });
            }
        }
        self.error.rethrow()
    }
}

unsafe extern "C-unwind" fn copy_error(copies: *mut c_void) {
    // SAFETY: the argument of `intercept`. Nothing may be allocated in a critical section.
    unsafe {
        if geterrcode() == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as c_int {
            // pgrx is about to copy the error, and would not survive a second one.
            return release_reserve();
        }
        if pg_sys::CritSectionCount > 0 {
            return;
        }
        let copies = &mut *copies.cast::<Copies>();
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(copies.memory);
        let copy = CopyErrorData();
        if (*copy).elevel == PgLogLevel::ERROR as c_int && !(*copy).message.is_null() {
            copies.errors = lappend(copies.errors, copy.cast());
        } else {
            FreeErrorData(copy);
        }
        pg_sys::CurrentMemoryContext = outer;
    }
}

unsafe extern "C-unwind" fn restore_error(original: *mut c_void) {
    type SetText = unsafe extern "C-unwind" fn(*const c_char, ...) -> c_int;
    // SAFETY: the copy of `rethrow`, whose strings are null or whole.
    unsafe {
        let original = &*original.cast::<ErrorData>();
        errcode(original.sqlerrcode);
        errposition(original.cursorpos);
        internalerrposition(original.internalpos);
        internalerrquery(original.internalquery);
        // pgrx has read the texts as UTF-8, which the database's encoding need not be.
        let texts: [(SetText, _); 5] = [
            (errmsg_internal, original.message),
            (errdetail_internal, original.detail),
            (errdetail_log, original.detail_log),
            (errhint, original.hint),
            (errcontext_msg, original.context),
        ];
        for (set, text) in texts.into_iter().filter(|(_, text)| !text.is_null()) {
            set(c"%s".as_ptr(), text);
        }
        let names = [
            (pg_sys::PG_DIAG_SCHEMA_NAME, original.schema_name),
            (pg_sys::PG_DIAG_TABLE_NAME, original.table_name),
            (pg_sys::PG_DIAG_COLUMN_NAME, original.column_name),
            (pg_sys::PG_DIAG_DATATYPE_NAME, original.datatype_name),
            (pg_sys::PG_DIAG_CONSTRAINT_NAME, original.constraint_name),
        ];
        for (field, name) in names.into_iter().filter(|(_, name)| !name.is_null()) {
            err_generic_string(field.into(), name);
        }
    }
}
