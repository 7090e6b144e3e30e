//! A worker's Lua interpreters, and its cache of verdicts on scripts. `commands::script` runs a script with
//! them.

mod fleet;
mod interpreters;
mod verdicts;

use std::mem;
use std::rc::Rc;

pub use fleet::kill_reply;
pub use interpreters::{Checkout, Interpreters};
pub use verdicts::{AnalysisRequest, ScriptName, Verdicts, read_library};

use super::{Programs, Purpose};
use crate::proxy::handle::{InterpreterHandle, Ticket};
use crate::proxy::network::Network;
use crate::proxy::rules::Verdict;
use crate::proxy::time::Timestamp;

impl Programs {
    /// See [`Verdicts::get`].
    pub fn verdict(&self, name: &ScriptName, ready: Timestamp) -> (Option<Rc<Verdict>>, bool) {
        self.environment.verdicts.borrow().get(name, &self.environment.hub.scripts, ready)
    }

    /// Starts analysing a script, unless too many analyses are running. Either way
    /// [`Programs::has_new_verdicts`] will become true.
    pub fn analyse(&mut self, request: AnalysisRequest) {
        if self.environment.verdicts.borrow_mut().begin_analysis(&request.name) {
            self.spawn(None, Purpose::Analysis, |task| verdicts::analyse(task, request));
        }
    }

    /// Whether any has come since the last call.
    pub fn has_new_verdicts(&mut self) -> bool {
        mem::take(&mut self.environment.verdicts.borrow_mut().has_news)
    }

    /// The reply is `NOTBUSY` if no other proxy runs a long script.
    pub fn kill_in_fleet(&mut self, ticket: Ticket, is_function: bool) {
        self.spawn(Some(ticket), Purpose::Request, |task| fleet::kill(task, is_function));
    }

    #[inline(never)]
    pub fn read_interpreter(&mut self, network: &mut impl Network, interpreter: InterpreterHandle) {
        self.environment.interpreters.borrow_mut().transfer(network, interpreter);
    }

    /// Follows [`Programs::advance`].
    pub fn flush_interpreters(&mut self, network: &mut impl Network) {
        self.environment.interpreters.borrow_mut().flush(network);
        self.scripts_are_due = self.environment.verdicts.borrow().has_news;
    }

    pub(super) fn retire_idle_interpreters(&mut self) {
        let interpreters = &mut *self.environment.interpreters.borrow_mut();
        interpreters.retire_idle(self.environment.now.get());
        self.scripts_are_due |= interpreters.has_due();
    }
}
