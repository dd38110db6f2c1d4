//! Group commit: one thread does the work of all that are waiting, so that they share an fsync.

use std::sync::mpsc::{SyncSender, sync_channel};

use parking_lot::Mutex;

pub(super) struct Group<Job, Answer> {
    queue: Mutex<Queue<Job, Answer>>,
}

struct Queue<Job, Answer> {
    jobs: Vec<Job>,
    /// One for each job.
    waiters: Vec<SyncSender<Turn<Answer>>>,
    has_leader: bool,
}

enum Turn<Answer> {
    Answered(Answer),
    Lead,
}

impl<Job, Answer> Group<Job, Answer> {
    pub fn new() -> Self {
        Self {
            queue: Mutex::new(Queue {
                jobs: Vec::new(),
                waiters: Vec::new(),
                has_leader: false,
            }),
        }
    }

    /// Queues `job` and waits for its answer. The thread that finds no leader runs `work` on all
    /// queued jobs, which answers them in order. Returns `None` if `work` panics on another thread.
    pub fn run(&self, job: Job, work: impl FnOnce(Vec<Job>) -> Vec<Answer>) -> Option<Answer> {
        let (waiter, turns) = sync_channel(1);
        let follows = {
            let mut queue = self.queue.lock();
            queue.jobs.push(job);
            queue.waiters.push(waiter);
            std::mem::replace(&mut queue.has_leader, true)
        };
        if follows && let Turn::Answered(answer) = turns.recv().ok()? {
            return Some(answer);
        }

        let _leading = Leading(self);
        let (jobs, waiters) = {
            let mut queue = self.queue.lock();
            (
                std::mem::take(&mut queue.jobs),
                std::mem::take(&mut queue.waiters),
            )
        };
        for (waiter, answer) in waiters.into_iter().zip(work(jobs)) {
            let _ = waiter.send(Turn::Answered(answer));
        }
        match turns.try_recv() {
            Ok(Turn::Answered(answer)) => Some(answer),
            _ => None,
        }
    }
}

/// Passes the lead on when dropped, so that a panic leaves nobody waiting for ever.
struct Leading<'a, Job, Answer>(&'a Group<Job, Answer>);

impl<Job, Answer> Drop for Leading<'_, Job, Answer> {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        queue.has_leader = queue
            .waiters
            .first()
            .is_some_and(|next| next.send(Turn::Lead).is_ok());
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    fn wait_for_jobs(group: &Group<u32, u32>, count: usize) {
        while group.queue.lock().jobs.len() < count {
            thread::yield_now();
        }
    }

    #[test]
    fn jobs_that_arrive_during_one_batch_form_the_next() {
        let group = Group::new();
        let batches = Mutex::new(Vec::new());
        let double = |jobs: Vec<u32>| {
            batches.lock().push(jobs.len());
            jobs.iter().map(|job| job * 2).collect()
        };
        thread::scope(|scope| {
            let group = &group;
            let first = group.run(100, |jobs| {
                for job in 0..8 {
                    scope.spawn(move || assert_eq!(group.run(job, double), Some(job * 2)));
                }
                wait_for_jobs(group, 8);
                double(jobs)
            });
            assert_eq!(first, Some(200));
        });
        assert_eq!(*batches.lock(), [1, 8]);
    }

    #[test]
    fn a_leader_that_panics_passes_the_lead_on() {
        let group = Group::new();
        thread::scope(|scope| {
            let leader = scope.spawn(|| {
                group.run(1, |_| {
                    scope.spawn(|| assert_eq!(group.run(2, |jobs| jobs), Some(2)));
                    wait_for_jobs(&group, 1);
                    panic!("on purpose");
                })
            });
            assert!(leader.join().is_err());
        });
    }
}
