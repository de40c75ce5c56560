//! The leader's queue of requests that meet locks. Those that clash go in order of arrival, so none starves.
//!
//! The locks themselves are replicated, and a command that meets one when it is applied is refused. So a queue that is
//! lost with its leader costs a retry and no more. For reads, though, this is the check.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_storage::cluster::{Footprint, Participant};
use parking_lot::Mutex;
use tokio::sync::RwLockReadGuard;
use tokio::time::{Instant, timeout_at};

use crate::limits::{ADMISSION_TIMEOUT, PAUSE_LEASE};
use crate::raft::Shared;
use crate::wire::{Terms, Wait};

pub struct Admission {
    machine: Arc<Shared>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    last_number: u64,
    places: BTreeMap<u64, Arc<Footprint>>,
    /// The pass that lets a writer through, and when the pause lapses.
    pause: Option<(u64, Instant)>,
}

/// Holds back the later requests that clash with it.
pub struct Place<'a>(&'a Admission, u64);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        queue.places.remove(&self.1);
        if queue.places.last_key_value().is_some_and(|(last, _)| *last > self.1) {
            self.0.machine.unlocked.notify_waiters();
        }
    }
}

impl Admission {
    pub fn new(machine: Arc<Shared>) -> Admission {
        Admission { machine, queue: Mutex::default() }
    }

    /// Returns the state at an instant when nothing locked clashes with the request, or `None` if it is busy.
    pub async fn enter(
        &self,
        footprint: Footprint,
        terms: Terms,
    ) -> Option<(Place<'_>, RwLockReadGuard<'_, Participant>)> {
        let (footprint, deadline, mut place) = (Arc::new(footprint), Instant::now() + ADMISSION_TIMEOUT, None);
        loop {
            let mut unlocked = std::pin::pin!(self.machine.unlocked.notified());
            unlocked.as_mut().enable();
            // It takes no place while it waits out a pause, or it would hold back the pause's own writes.
            if place.is_none() && self.is_paused_for(terms) {
                if terms.wait == Wait::Nothing {
                    return None;
                }
            } else {
                let number = place.get_or_insert_with(|| self.join(footprint.clone())).1;
                let participant = self.machine.participant.read().await;
                match (self.obstacle(&participant, number, &footprint), terms.wait) {
                    (None, _) => return place.zip(Some(participant)),
                    (Some(_), Wait::Nothing) | (Some(true), Wait::NarrowLocks) => return None,
                    _ => {}
                }
            }
            timeout_at(deadline, unlocked).await.ok()?;
        }
    }

    fn join(&self, footprint: Arc<Footprint>) -> Place<'_> {
        let Queue { last_number, places, .. } = &mut *self.queue.lock();
        *last_number += 1;
        places.insert(*last_number, footprint);
        Place(self, *last_number)
    }

    /// If something is in the way: whether anything ahead is wide, and so may be what that waits for.
    fn obstacle(&self, participant: &Participant, number: u64, own: &Footprint) -> Option<bool> {
        let queue = self.queue.lock();
        let ahead = || participant.footprints().chain(queue.places.range(..number).map(|(_, other)| &**other));
        ahead().any(|other| other.clashes_with(own)).then(|| ahead().any(Footprint::is_wide))
    }

    /// Those that hold locks elsewhere go through, since the pause's holder may be waiting for them.
    fn is_paused_for(&self, terms: Terms) -> bool {
        matches!(terms.wait, Wait::Nothing | Wait::LocksAndPauses) && self.is_paused_by_other(terms.pass)
    }

    fn is_paused_by_other(&self, pass: Option<u64>) -> bool {
        self.queue.lock().pause.is_some_and(|(holder, until)| Some(holder) != pass && Instant::now() < until)
    }

    /// Returns whether the pause is now this one.
    pub fn pause(&self, pass: u64, insists: bool) -> bool {
        let (pause, now) = (&mut self.queue.lock().pause, Instant::now());
        let is_free = insists || pause.is_none_or(|(holder, until)| holder == pass || until <= now);
        if is_free {
            *pause = Some((pass, now + PAUSE_LEASE));
        }
        is_free
    }

    pub fn resume(&self, pass: u64) {
        self.queue.lock().pause.take_if(|(holder, _)| *holder == pass);
        self.machine.unlocked.notify_waiters();
    }
}
