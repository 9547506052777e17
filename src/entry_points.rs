//! Where the processes that the server starts for us begin.

use crate::{analyze, pg, worker};
use pgrx::{pg_guard, pg_sys};

#[pg_guard]
#[unsafe(no_mangle)]
extern "C-unwind" fn cardest_launcher_main(_argument: pg_sys::Datum) {
    worker::launch_forever()
}

#[pg_guard]
#[unsafe(no_mangle)]
extern "C-unwind" fn cardest_worker_main(database: pg_sys::Datum) {
    worker::visit((database.value() as u32).into());
}

#[pg_guard]
#[unsafe(no_mangle)]
extern "C-unwind" fn cardest_decoder_main(database: pg_sys::Datum) {
    worker::visit_to_decode((database.value() as u32).into());
}

#[pg_guard]
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn cardest_parallel_main(
    segment: *mut pg_sys::dsm_segment,
    toc: *mut pg_sys::shm_toc,
) {
    // SAFETY: the server's arguments, passed on unchanged.
    unsafe { pg::process::parallel::serve(segment, toc, analyze::passes::serve) }
}
