//! The router's methods for surveys. They do nothing before [`Router::allow_surveys`].

use super::Router;
use crate::Instant;
use crate::survey::{Description, Findings};

impl Router {
    /// Makes the router take part in surveys.
    pub fn allow_surveys(&mut self) {
        self.survey.get_or_insert_default();
    }

    /// Calls `describe` if a survey has begun since the last call. The router's report has the result.
    pub fn describe_for_survey(&mut self, describe: impl FnOnce() -> Description) {
        if let Some(survey) = &mut self.survey
            && std::mem::take(&mut survey.wants_description)
        {
            survey.description = describe();
        }
    }

    /// Starts a survey as soon as the rate limit allows, unless one is under way.
    pub fn request_survey(&mut self, now: Instant) {
        if let Some(survey) = &mut self.survey {
            survey.request(now);
        }
    }

    /// Returns the result of a survey that has ended.
    pub fn poll_findings(&mut self) -> Option<Findings> {
        self.survey.as_mut()?.findings.take()
    }

    /// Finds and measures all links for the next two seconds, whether or not they carry data.
    pub fn watch_links(&mut self, now: Instant) {
        if let Some(survey) = &mut self.survey {
            survey.watch_links(now);
        }
    }
}
