//! Starts what moves the resolver's and the feedback service's older state to Kafka, and what reads it there.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::anyhow;
use spanloom_feedback::LateFeedback;
use spanloom_offload::{Offload, Policy};
use spanloom_runner::Topic;
use spanloom_runner::kafka::{self, Controls, KafkaLog, Readiness};
use spanloom_runner::topic_log::TopicLog;
use spanloom_store::Store;

use super::Process;
use crate::admin;

const TOPIC_POLL: Duration = Duration::from_millis(200);

impl Process<'_> {
    fn offload(&self, policy: Policy, topic: Topic, store: &Arc<dyn Store>) -> anyhow::Result<Arc<Offload>> {
        let log = Arc::new(KafkaLog::new(&self.cluster, topic)?);
        Ok(Arc::new(Offload::new(policy, store.clone(), self.settings.keyspace(), log)))
    }

    pub(super) fn offload_resolver(&self, store: &Arc<dyn Store>) -> anyhow::Result<Arc<Offload>> {
        let offload = self.offload(self.settings.resolver.offload_policy(), Topic::ResolverState, store)?;
        offload.start(|| Ok(()))?;
        Ok(offload)
    }

    pub(super) fn offload_feedback(&mut self, store: &Arc<dyn Store>) -> anyhow::Result<Arc<Offload>> {
        let settings = self.settings;
        let offload = self.offload(settings.feedback.offload_policy(), Topic::FeedbackState, store)?;
        let late_signals = Arc::new(KafkaLog::new(&self.cluster, Topic::LateSignals)?);
        let late = LateFeedback::new(&settings.feedback, store.clone(), settings.keyspace(), offload.clone());
        self.consume_once_there(late, late_signals.clone(), store.clone());
        // No signal could reach what has moved, unless that topic is there and takes records.
        let mut written_topic = None;
        offload.start(move || {
            let topic_id = late_signals.require()?.topic_id;
            if written_topic != Some(topic_id) {
                late_signals.append(&[LateFeedback::PROBE.into()]).map_err(|error| error.to_string())?;
                written_topic = Some(topic_id);
            }
            Ok(())
        })?;
        Ok(offload)
    }

    /// Its topic is optional, so until that is there, it does not keep the process from being ready.
    fn consume_once_there(&mut self, late: LateFeedback, topic: Arc<KafkaLog>, store: Arc<dyn Store>) {
        let cluster = self.cluster.clone();
        let controls = Controls { stop: self.stop.clone(), readiness: Readiness::default() };
        self.components.push(admin::Component { name: LateFeedback::NAME, readiness: controls.readiness.clone() });
        self.tasks.spawn_blocking(move || {
            while topic.require().is_err() {
                controls.readiness.set(Ok(()));
                if controls.stop.load(Ordering::Relaxed) {
                    return Ok(());
                }
                std::thread::sleep(TOPIC_POLL);
            }
            let outcome = kafka::run(Box::new(late), &cluster, store, &controls);
            outcome.map_err(|error| anyhow!("{} stopped: {error}", LateFeedback::NAME))
        });
    }
}
