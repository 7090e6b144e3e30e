//! What an operator does with the page's dialogs.

use crate::browser::Browser;
use crate::support::wait_until;

pub const SUBMIT: &str = "#action-submit";

pub fn button(action: &str, subject: &str) -> String {
    match subject {
        "" => format!("[data-action={action}]"),
        _ => format!("[data-action={action}][data-subject={subject:?}]"),
    }
}

impl Browser {
    /// Opens an action's dialog, and types into its fields.
    #[track_caller]
    pub fn begin(&mut self, action: &str, subject: &str, fields: &[(&str, &str)]) {
        self.click(&button(action, subject));
        for (name, text) in fields {
            self.fill(&format!("[name={name}]"), text);
        }
    }

    /// Asks for the plan, and waits until it has these words.
    #[track_caller]
    pub fn plan(&mut self, words: &str) {
        assert_eq!(self.text(SUBMIT), "Show the plan");
        self.click(SUBMIT);
        wait_until("the plan or a refusal has come", || self.text(SUBMIT) != "Planning…");
        assert_eq!(self.text("#action-error"), "");
        self.wait_for_text("#action-plan", words);
    }

    /// Confirms the plan that is shown, which has these words.
    #[track_caller]
    pub fn confirm(&mut self, words: &str) {
        self.wait_for_text("#action-plan", words);
        self.click(SUBMIT);
        wait_until("the dialog has closed", || {
            assert_eq!(self.text("#action-error"), "");
            self.text("#action").is_empty()
        });
    }

    /// Plans and confirms an operation, and waits until the page says that it is done.
    #[track_caller]
    pub fn carry_out(&mut self, plan: &str, summary: &str) {
        self.plan(plan);
        self.confirm(plan);
        self.wait_until_done(summary);
    }

    #[track_caller]
    pub fn wait_until_done(&mut self, summary: &str) {
        self.wait_for_text("#outcomes .good", summary);
    }

    #[track_caller]
    pub fn is_refused(&mut self, words: &str) {
        self.click(SUBMIT);
        self.wait_for_text("#action-error", words);
    }

    /// Checks that nothing is cut off or has to be scrolled to sideways.
    #[track_caller]
    pub fn assert_fits(&mut self) {
        let clipped =
            "[...document.querySelectorAll('body :is(.card, .scrolls, dialog, dialog *, button, td)')]
            .filter(e => e.checkVisibility() && !e.matches('input, select, option'))
            .filter(e => e.getBoundingClientRect().right > innerWidth || e.scrollWidth > e.clientWidth + 1)
            .map(e => e.outerHTML.slice(0, 100))";
        assert_eq!(self.eval(clipped).as_array().unwrap()[..], [""; 0]);
        assert_eq!(self.eval("document.documentElement.scrollWidth <= innerWidth"), true);
    }

    /// A canvas's pixels, as JavaScript that gives `pixels` and `width` to `expression`.
    #[track_caller]
    pub fn measure(&mut self, canvas: &str, expression: &str) -> u64 {
        let script = format!(
            "{{
                const canvas = document.getElementById('{canvas}'), {{width, height}} = canvas;
                const pixels = new Uint32Array(canvas.getContext('2d').getImageData(0, 0, width, height).data.buffer);
                {expression}
            }}"
        );
        self.eval(&script).as_u64().unwrap()
    }
}
