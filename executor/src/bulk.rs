//! Collections of rows that an interrupted statement does not wait to free.
//!
//! Freeing millions of rows takes a good part of the time that it took to make them, and the client gets its error only
//! afterwards. So once the statement must stop, they are freed on another thread.

use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};
use std::{mem, thread};

use minuet_types::interrupt;

/// With this many collections waiting to be freed, a statement frees its own.
const MAX_QUEUED: usize = 256;

static DISCARDED: LazyLock<SyncSender<Box<dyn Send>>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::sync_channel(MAX_QUEUED);
    // Without the thread every send fails, which frees in place.
    let _ = thread::Builder::new().name("discard rows".into()).spawn(move || receiver.into_iter().for_each(drop));
    sender
});

#[derive(Default)]
pub(crate) struct Bulk<T: Default + Send + 'static>(pub T);

impl<T: Default + Send> Drop for Bulk<T> {
    fn drop(&mut self) {
        if interrupt::poll().is_err() {
            let _ = DISCARDED.try_send(Box::new(mem::take(&mut self.0)));
        }
    }
}

impl<T: Default + Send> Deref for Bulk<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Default + Send> DerefMut for Bulk<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: Send> Bulk<Vec<T>> {
    /// Takes the items out in order. Any that are left over are freed as the whole would be.
    pub fn take_all(&mut self) -> Bulk<std::vec::IntoIter<T>> {
        Bulk(mem::take(&mut self.0).into_iter())
    }
}

impl<T: Send> Iterator for Bulk<std::vec::IntoIter<T>> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.next()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::Sender;
    use std::thread::ThreadId;

    use minuet_types::interrupt::Waiter;

    use super::*;

    struct Witness(Sender<ThreadId>);

    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.send(thread::current().id()).unwrap();
        }
    }

    #[test]
    fn only_an_interrupted_statement_leaves_its_rows_to_another_thread() {
        let (sender, freed_on) = mpsc::channel();
        let cancelled = interrupt::enter(Waiter::for_current_statement().interrupt());
        drop(Bulk(vec![Witness(sender.clone())]).take_all());
        assert_ne!(freed_on.recv().unwrap(), thread::current().id());
        drop(cancelled);
        drop(Bulk(vec![Witness(sender)]));
        assert_eq!(freed_on.recv().unwrap(), thread::current().id());
    }
}
