//! Makes a failed allocation an ordinary error. Rust would abort the process, and the server would restart.

use super::report::Message;
use super::reserve::{release_reserve, secure_reserve};
use pgrx::PgSqlErrorCode;

pub fn install() {
    secure_reserve();
    std::alloc::set_alloc_error_hook(|request| {
        release_reserve();
        error().detail(format!("Failed on request of size {} in cardest.", request.size())).raise()
    });
}

pub(in crate::pg) fn error() -> Message {
    Message::new(PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY, "out of memory")
}
