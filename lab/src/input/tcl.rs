//! The little of Tcl that ns-2's generators write.

/// Quotes, braces and brackets only group words there, and the statements are told apart without them.
pub fn words(line: &str) -> Vec<&str> {
    let words = line.split(|c: char| c.is_whitespace() || "\"{}[]".contains(c));
    words.filter(|word| !word.is_empty()).map(|word| if word == "$ns" { "$ns_" } else { word }).collect()
}

/// The ID in `$node_(ID)`.
pub fn node(word: &str) -> Option<&str> {
    word.strip_prefix("$node_(")?.strip_suffix(')').filter(|id| !id.is_empty())
}
