//! The small part of Tcl that ns-2's generators write.

/// Splits a line into words. Quotes, braces and brackets are dropped, because in these files they only group words, and
/// the statements can be told apart without them.
pub fn words(line: &str) -> Vec<&str> {
    let words = line.split(|c: char| c.is_whitespace() || "\"{}[]".contains(c));
    words.filter(|word| !word.is_empty()).map(|word| if word == "$ns" { "$ns_" } else { word }).collect()
}

/// The ID in `$node_(ID)`.
pub fn node(word: &str) -> Option<&str> {
    word.strip_prefix("$node_(")?.strip_suffix(')').filter(|id| !id.is_empty())
}
