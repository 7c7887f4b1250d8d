//! Topics and groups, for `topics create` and `doctor`.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

use super::consumer::{self, Events};
use super::reader::Reader;
use super::transaction::Transactor;
use super::{Cluster, RunError};
use crate::Topic;

const TIMEOUT: Duration = Duration::from_secs(15);
const LEADER_TIMEOUT: Duration = Duration::from_secs(60);
const LEADER_POLL: Duration = Duration::from_millis(50);

pub struct TopicPlan {
    pub name: String,
    pub partitions: i32,
    /// The broker's default, if none.
    pub replicas: Option<i32>,
    pub config: Vec<(&'static str, String)>,
}

pub struct Admin<'a> {
    cluster: &'a Cluster,
    client: AdminClient<Events>,
}

impl<'a> Admin<'a> {
    pub fn new(cluster: &'a Cluster) -> Result<Self, RunError> {
        Ok(Self { cluster, client: cluster.client(&[], Events::default())? })
    }

    fn options() -> AdminOptions {
        AdminOptions::new().request_timeout(Some(TIMEOUT)).operation_timeout(Some(TIMEOUT))
    }

    pub fn broker_count(&self) -> Result<usize, RunError> {
        let topic = self.cluster.names.topic(Topic::Traces);
        let Reader(client) = Reader::new(self.cluster)?;
        let metadata = client.fetch_metadata(Some(&topic), Duration::from_secs(10));
        let unreachable = |error: KafkaError| {
            client.poll(Duration::from_millis(100));
            let cause = client.context().first_error.get().cloned().unwrap_or_else(|| error.to_string());
            RunError::Other(format!("cannot reach Kafka at {}: {cause}", self.cluster.brokers))
        };
        Ok(metadata.map_err(unreachable)?.brokers().len())
    }

    /// Says for each plan whether its topic is new.
    pub async fn create(&self, plans: &[TopicPlan]) -> Result<Vec<bool>, RunError> {
        fn new_topic(plan: &TopicPlan) -> NewTopic<'_> {
            let topic =
                NewTopic::new(&plan.name, plan.partitions, TopicReplication::Fixed(plan.replicas.unwrap_or(-1)));
            plan.config.iter().fold(topic, |topic, (name, value)| topic.set(name, value))
        }
        let results =
            self.client.create_topics(&plans.iter().map(new_topic).collect::<Vec<_>>(), &Self::options()).await?;
        let is_new = |plan: &TopicPlan| match results
            .iter()
            .filter_map(|result| result.as_ref().err())
            .find(|(name, _)| *name == plan.name)
        {
            None => Ok(true),
            Some((_, RDKafkaErrorCode::TopicAlreadyExists)) => Ok(false),
            Some((name, code)) => Err(RunError::Other(format!("cannot create {name}: {code}"))),
        };
        plans.iter().map(is_new).collect()
    }

    /// A topic is created before its partitions are up, and a sender that writes to it then can lose its first batch.
    pub fn await_leaders(&self, plans: &[&TopicPlan]) -> Result<(), RunError> {
        let Reader(client) = Reader::new(self.cluster)?;
        for TopicPlan { name, partitions, .. } in plans {
            let all = consumer::list((0..*partitions).map(|number| (name.as_str(), number, Offset::Beginning)))?;
            // Only a partition's leader can answer this.
            let ask =
                || client.offsets_for_times(all.clone(), TIMEOUT)?.elements().iter().try_for_each(|at| at.error());
            let deadline = Instant::now() + LEADER_TIMEOUT;
            while let Err(error) = ask() {
                if Instant::now() >= deadline {
                    return Err(RunError::Other(format!("{name} is created, but its partitions are not up: {error}")));
                }
                std::thread::sleep(LEADER_POLL);
            }
        }
        Ok(())
    }

    pub async fn topic_config(&self, topic: &str) -> Result<BTreeMap<String, String>, RunError> {
        let described = self.client.describe_configs(&[ResourceSpecifier::Topic(topic)], &Self::options()).await?;
        let resources =
            described.into_iter().collect::<Result<Vec<_>, _>>().map_err(|code| RunError::Other(code.to_string()))?;
        let entries = resources.into_iter().flat_map(|resource| resource.entries);
        Ok(entries.filter_map(|entry| Some((entry.name, entry.value?))).collect())
    }

    /// Starts a producer with a transactional ID of this deployment, which needs the same rights as a service's.
    pub fn check_transactions(&self) -> Result<(), RunError> {
        let group = self.cluster.names.group("doctor");
        let open = || Transactor::open(self.cluster, &group, "check", self.cluster.settings.max_record_bytes.0);
        // A new cluster first has to create its transaction log.
        open().or_else(|_| open()).or_else(|_| open()).map(drop)
    }

    /// The records that a service has not committed, or nothing if there are some and it has never committed.
    pub fn lag(&self, service: &str, topics: &[Topic]) -> Result<Option<i64>, RunError> {
        let reader = Reader::for_group(self.cluster, service)?;
        let (mut lag, mut has_committed) = (0, false);
        for topic in topics.iter().flat_map(|topic| self.cluster.names.topics(*topic)) {
            let partitions =
                consumer::list(reader.partitions(&topic)?.map(|number| (topic.as_str(), number, Offset::Invalid)))?;
            for element in reader.0.committed_offsets(partitions, TIMEOUT)?.elements() {
                element.error()?;
                let bounds = reader.bounds(&topic, element.partition())?;
                let committed = element.offset().to_raw().unwrap_or(-1);
                has_committed |= committed >= 0;
                lag += (bounds.end - committed.max(bounds.start)).max(0);
            }
        }
        Ok((has_committed || lag == 0).then_some(lag))
    }
}
