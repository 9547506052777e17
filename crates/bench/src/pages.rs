//! The marked blocks of the README and the docs, which `--write` fills.

use std::fs;
use std::path::Path;

use crate::Result;

pub fn checkout() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

/// The text of `page`, a path in the checkout, with `markdown` in its block `name`.
pub fn filled(page: &str, name: &str, markdown: &str) -> Result<String> {
    let text = fs::read_to_string(checkout().join(page)).map_err(|error| format!("{page}: {error}"))?;
    Ok(replace_block(&text, name, markdown).ok_or(format!("{page} lacks the block <!-- bench:{name} -->"))?)
}

pub fn write(page: &str, name: &str, markdown: &str) -> Result<()> {
    Ok(fs::write(checkout().join(page), filled(page, name, markdown)?)?)
}

fn replace_block(text: &str, name: &str, markdown: &str) -> Option<String> {
    let (opening, closing) = (format!("<!-- bench:{name} -->"), format!("<!-- /bench:{name} -->"));
    let (before, rest) = text.split_once(&opening)?;
    let (_, after) = rest.split_once(&closing)?;
    Some(format!("{before}{opening}\n{}\n{closing}{after}", markdown.trim_end()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_block_is_replaced() {
        let page =
            "<!-- bench:a -->\nold\n<!-- /bench:a -->\nprose\n<!-- bench:ab -->\nold\n<!-- /bench:ab -->\n";
        assert_eq!(replace_block(page, "a", "new\n\n"), Some(page.replacen("old", "new", 1)));
        assert_eq!(replace_block(page, "b", "new"), None);
    }
}
