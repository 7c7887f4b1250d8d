//! Who a request or a connection counts against.

/// A key and its project, numbered from 1 when the settings are read. The default is whoever has shown no key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sender {
    pub project: usize,
    pub key: usize,
}

/// A number for one sender. The order of the fields makes the project count before the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SenderCount {
    pub project: usize,
    pub key: usize,
}

/// A number for each project and each key.
#[derive(Default)]
pub(super) struct SenderCounts {
    projects: Vec<usize>,
    keys: Vec<usize>,
}

impl SenderCounts {
    pub fn of(&self, sender: Sender) -> SenderCount {
        SenderCount {
            project: self.projects.get(sender.project).copied().unwrap_or(0),
            key: self.keys.get(sender.key).copied().unwrap_or(0),
        }
    }

    pub fn update(&mut self, sender: Sender, change: impl Fn(usize) -> usize) {
        for (numbers, index) in [(&mut self.projects, sender.project), (&mut self.keys, sender.key)] {
            numbers.resize(numbers.len().max(index + 1), 0);
            numbers[index] = change(numbers[index]);
        }
    }
}
