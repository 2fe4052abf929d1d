//! The survey as it is, for programs.

use crate::Survey;
use crate::text::inert_json;

impl Survey {
    pub fn json(&self) -> String {
        inert_json(&format!("{:#}", serde_json::json!(self)))
    }
}
