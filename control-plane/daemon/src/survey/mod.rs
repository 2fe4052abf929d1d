//! `xdpmesh survey`, `xdpmesh trace` and `xdpmesh show neighbors --watch`.

mod findings;
mod trace;
mod watch;

use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use anyhow::{Context, Result};
use xdpmesh_routing::{Instant, Router};
use xdpmesh_survey::Survey;

pub use self::trace::trace;
pub use self::watch::watch_neighbors;
use crate::cli::SurveyArgs;
use crate::dataplane::now;
use crate::status::{self, requests};

const RECENT: Duration = Duration::from_secs(30);

/// Has the router survey the mesh, and returns what to print.
///
/// # Errors
/// If no router answers, or the page cannot be written.
pub fn survey(args: &SurveyArgs) -> Result<String> {
    let survey: Survey = status::request(&args.router.state_dir, requests::SURVEY)?;
    let text = match args {
        SurveyArgs { json: true, .. } => survey.json(),
        SurveyArgs { netjson: true, .. } => survey.netjson(),
        SurveyArgs { dot: true, .. } => survey.dot(),
        SurveyArgs { hosts: true, .. } => survey.hosts(),
        SurveyArgs { html: Some(path), .. } => {
            std::fs::write(path, survey.html()).with_context(|| format!("cannot write {}", path.display()))?;
            let silent = survey.routers.iter().filter(|router| !router.answered).count();
            format!("Wrote {}. Routers: {}, of which {silent} did not answer.", path.display(), survey.routers.len())
        }
        _ => survey.table(),
    };
    Ok(text.trim_end().into())
}

/// The clients that wait for a survey, and the last one's result.
#[derive(Default)]
pub(crate) struct Surveys {
    waiting: Vec<SyncSender<Arc<Survey>>>,
    last: Option<(Instant, Arc<Survey>)>,
}

impl Surveys {
    pub fn request(&mut self, router: &mut Router, takes_recent: bool, answer: SyncSender<Arc<Survey>>) {
        match &self.last {
            Some((at, last)) if takes_recent && now() - *at < RECENT => _ = answer.try_send(Arc::clone(last)),
            _ => {
                router.request_survey(now());
                self.waiting.push(answer);
            }
        }
    }

    pub fn follow(&mut self, router: &mut Router) {
        self.last.take_if(|(at, _)| now() - *at >= RECENT);
        let Some(found) = router.poll_findings() else { return };
        let survey = Arc::new(findings::describe(&found, router.config().addr.node, router.protocol_name()));
        self.waiting.drain(..).for_each(|answer| _ = answer.try_send(Arc::clone(&survey)));
        self.last = Some((now(), survey));
    }
}
