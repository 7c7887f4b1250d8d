//! In a team of agents, each is sent the replies of the others as user messages, under their names.

use spanloom_model::message::{Message, Role};

/// What such a framework calls the person. Without it, names on user messages are those of people.
const PERSON: &str = "user";

/// The places of the user messages that have a name.
#[derive(Default)]
pub(super) struct Peers {
    names_person: bool,
    others: Vec<usize>,
}

impl Peers {
    pub fn note(&mut self, place: usize, name: &str) {
        self.names_person |= name == PERSON;
        // An agent such as `user_proxy` passes on what the person types.
        if !name.get(..PERSON.len()).is_some_and(|start| start.eq_ignore_ascii_case(PERSON)) {
            self.others.push(place);
        }
    }

    pub fn relabel_as_replies(&self, messages: &mut [Message<'_>]) {
        for place in self.others.iter().filter(|_| self.names_person) {
            if let Some(message) = messages.get_mut(*place) {
                message.role = Role::Assistant;
            }
        }
    }
}
