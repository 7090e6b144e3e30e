//! What workers ask the other proxies of a fleet about scripts. The admin side carries it there.

use tokio::sync::{Mutex, mpsc, oneshot};

use super::{Kill, Sha};

/// Further questions get no answer, as if no proxy knew one.
const MAX_QUEUED: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub enum Question {
    /// A script's text, which is put into [`super::Scripts`] before the answer.
    Text(Sha),
    Kill {
        is_function: bool,
    },
}

type Asked = (Question, oneshot::Sender<Option<Kill>>);

pub struct ScriptQuestions {
    sender: mpsc::Sender<Asked>,
    receiver: Mutex<mpsc::Receiver<Asked>>,
}

impl Default for ScriptQuestions {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        ScriptQuestions { sender, receiver: Mutex::new(receiver) }
    }
}

impl ScriptQuestions {
    pub fn ask(&self, question: Question) -> oneshot::Receiver<Option<Kill>> {
        let (answer, receiver) = oneshot::channel();
        let _ = self.sender.try_send((question, answer));
        receiver
    }

    pub async fn next(&self) -> Option<Asked> {
        self.receiver.lock().await.recv().await
    }
}
