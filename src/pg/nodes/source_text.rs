//! The text that a statement was parsed from.

use super::query::Query;
use pgrx::pg_sys;
use std::ffi::{CStr, CString, c_char, c_int};

/// FCONST, SCONST, USCONST, BCONST, XCONST and ICONST, whose numbers `scanner.h` promises to keep.
const CONSTANT_TOKENS: [c_int; 6] = [260, 261, 262, 263, 264, 266];

#[derive(Clone, Copy)]
pub struct SourceText {
    whole: *const c_char,
    start: c_int,
    /// Zero for all the rest.
    length: c_int,
}

impl SourceText {
    /// # Safety
    /// `whole` is null, or the string that `query` comes from, and outlives the result.
    pub(in crate::pg) unsafe fn new(whole: *const c_char, query: Query) -> Self {
        Self { whole, start: query.stmt_location, length: query.stmt_len }
    }

    fn bytes(&self) -> &[u8] {
        // SAFETY: promised when it was made.
        let whole = if self.whole.is_null() { &[] } else { unsafe { CStr::from_ptr(self.whole) }.to_bytes() };
        let rest = whole.get(self.start.max(0) as usize..).unwrap_or(whole);
        rest.get(..self.length.max(0) as usize).filter(|own| !own.is_empty()).unwrap_or(rest).trim_ascii()
    }

    /// The query of an EXPLAIN has the whole text for its own. This reads only the start, since a script can be long.
    pub fn is_explain(&self) -> bool {
        const LOOKED_AT: usize = 64;
        if self.whole.is_null() || self.start > 0 {
            return false;
        }
        // SAFETY: promised when it was made.
        let start = unsafe {
            std::slice::from_raw_parts(self.whole.cast::<u8>(), libc::strnlen(self.whole, LOOKED_AT))
        };
        start.trim_ascii_start().get(..7).is_some_and(|word| word.eq_ignore_ascii_case(b"explain"))
    }

    /// At most `limit` bytes of it, with a question mark for each constant. The server's scanner may raise an error.
    pub fn without_constants(&self, limit: usize) -> Vec<u8> {
        let (text, mut kept) = (CString::new(self.bytes()).unwrap_or_default(), Vec::new());
        let mut extra = pg_sys::core_yy_extra_type::default();
        let (mut value, mut position) = (pg_sys::core_YYSTYPE::default(), 0);
        // SAFETY: the sequence of pg_stat_statements. Each position lies within the text.
        unsafe {
            let (keywords, tokens) =
                (&raw const pg_sys::ScanKeywords, (&raw const pg_sys::ScanKeywordTokens).cast());
            let state = &raw mut extra;
            let scanner = pg_sys::scanner_init(text.as_ptr(), state, keywords, tokens);
            (*state).escape_string_warning = false;
            let mut token = pg_sys::core_yylex(&mut value, &mut position, scanner);
            while token != 0 && kept.len() <= limit {
                let (start, is_constant) = (position as usize, CONSTANT_TOKENS.contains(&token));
                token = pg_sys::core_yylex(&mut value, &mut position, scanner);
                let end = if token == 0 { text.count_bytes() } else { position as usize };
                let piece = &text.as_bytes()[start..end];
                let space = &piece[piece.trim_ascii_end().len()..];
                kept.extend(if is_constant { [b"?", space].concat() } else { piece.to_vec() });
            }
            pg_sys::scanner_finish(scanner);
            kept.truncate(
                pg_sys::pg_mbcliplen(kept.as_ptr().cast(), kept.len() as c_int, limit as c_int) as usize
            );
        }
        kept
    }
}
