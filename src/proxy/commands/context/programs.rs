//! What the request can ask of the part that runs programs and analyses scripts.

use std::rc::Rc;

use super::Context;
use crate::proxy::cross_shard::{AnalysisRequest, Blocked, ClientRequest, ScriptName};
use crate::proxy::rules::Verdict;

impl Context<'_> {
    /// The request must be running alone. It is resumed with the program's reply.
    pub fn start_program(&mut self, request: ClientRequest) {
        let ticket = self.ticket();
        self.programs.start(ticket, request);
    }

    pub fn block_in_keyway(&mut self, blocked: Blocked) {
        let ticket = self.ticket();
        self.programs.block(ticket, blocked);
    }

    pub fn kill_in_fleet(&mut self, is_function: bool) {
        let ticket = self.ticket();
        self.programs.kill_in_fleet(ticket, is_function);
    }

    /// The verdict on a script, if one is valid for this request, and whether to [analyse](Context::analyse)
    /// the script.
    pub fn verdict(&self, name: &ScriptName) -> (Option<Rc<Verdict>>, bool) {
        self.programs.verdict(name, self.ready_since())
    }

    pub fn analyse(&mut self, name: ScriptName, shard: usize) {
        let (user, shard) = (self.session().user().to_owned(), self.view().topology.shards[shard].id);
        self.programs.analyse(AnalysisRequest { name, user, shard });
    }
}
