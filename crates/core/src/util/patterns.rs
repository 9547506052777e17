//! Small questions about patterns, for deciding which code is safe to run.

/// Whether PostgreSQL matches the regular expression by a small automaton, in one pass. Back references and
/// lookarounds make it search, and each bound copies what it repeats.
pub fn is_simple_regex(pattern: &[u8]) -> bool {
    /// The most states, roughly. Matching visits each at most once a character.
    const MAX_STATES: usize = 1024;
    let has = |test: fn(&[u8]) -> bool| pattern.windows(3).chain(pattern.windows(2)).any(test);
    if has(|bytes| matches!(bytes, [b'\\', b'1'..=b'9'] | [b'(', b'?', b'=' | b'!' | b'<'])) {
        return false;
    }
    let (mut states, mut rest) = (pattern.len(), pattern);
    while let Some(start) = rest.iter().position(|&byte| byte == b'{') {
        let end = rest[start..].iter().position(|&byte| byte == b'}').map_or(rest.len(), |end| start + end);
        let bounds = std::str::from_utf8(&rest[start + 1..end]).unwrap_or_default().split(',');
        let repeats =
            bounds.map(|bound| bound.trim().parse().unwrap_or(usize::from(!bound.is_empty()) * MAX_STATES));
        let repeats = repeats.max().unwrap_or(0).max(1);
        // Only a bound on a group can multiply what other bounds have made.
        let is_on_atom = start > 0 && !b") \t\n".contains(&rest[start - 1]);
        states = if is_on_atom { states.saturating_add(repeats) } else { states.saturating_mul(repeats) };
        rest = &rest[end..];
    }
    states <= MAX_STATES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_patterns_of_small_automata_are_simple() {
        for pattern in ["^Item [12] ", r"^\d{3}-\d{2,4}$", "(?i)(a|b)*c", "(ab){3,}"] {
            assert!(is_simple_regex(pattern.as_bytes()), "{pattern}");
        }
        for pattern in [r"(a*)*\1", "(?=a)b", "((a{99}){99}){99}", "(?x)(a{99}) {99}", &"a".repeat(2000)] {
            assert!(!is_simple_regex(pattern.as_bytes()), "{pattern}");
        }
    }
}
