//! Creates topics, with as many of the wanted settings as the broker allows.

use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::admin::{NewTopic, TopicReplication};
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode;

use super::admin::{Admin, TIMEOUT};
use super::reader::Reader;
use super::{RunError, consumer};

const LEADER_TIMEOUT: Duration = Duration::from_secs(60);
const LEADER_POLL: Duration = Duration::from_millis(50);

pub struct TopicPlan {
    pub name: String,
    pub partitions: i32,
    pub replicas: i32,
    pub settings: Vec<TopicSetting>,
}

pub struct TopicSetting {
    pub name: &'static str,
    pub value: String,
    /// The consequence of creating the topic without it. `None` for a setting that is essential.
    pub if_omitted: Option<&'static str>,
}

pub enum Creation<'a> {
    Exists,
    Created { omitted: Vec<&'a TopicSetting> },
}

/// The ways of leaving out settings that a topic can do without, the fewest first.
fn omissions(plan: &TopicPlan) -> Vec<Vec<&TopicSetting>> {
    let mut ways = vec![Vec::new()];
    for setting in plan.settings.iter().filter(|setting| setting.if_omitted.is_some()) {
        let with_it: Vec<_> = ways.iter().map(|way| [&way[..], &[setting]].concat()).collect();
        ways.extend(with_it);
    }
    ways.sort_by_key(Vec::len);
    ways
}

impl Admin<'_> {
    /// `rdkafka` drops the broker's message, which has no set form anyway. So a forbidden setting is found by
    /// leaving settings out until the broker accepts.
    pub async fn create<'a>(&self, plan: &'a TopicPlan) -> Result<Creation<'a>, RunError> {
        let name = &plan.name;
        // A user who may not create a topic is refused even if it exists.
        if self.client.inner().fetch_metadata(Some(name), TIMEOUT)?.topics().iter().any(|topic| topic.error().is_none())
        {
            return Ok(Creation::Exists);
        }
        let mut refusal = RDKafkaErrorCode::InvalidConfig;
        for omitted in omissions(plan) {
            match self.request(plan, &omitted, false).await? {
                None => return Ok(Creation::Created { omitted }),
                Some(RDKafkaErrorCode::TopicAlreadyExists) => return Ok(Creation::Exists),
                Some(
                    code @ (RDKafkaErrorCode::InvalidConfig
                    | RDKafkaErrorCode::PolicyViolation
                    | RDKafkaErrorCode::InvalidRequest),
                ) => refusal = code,
                Some(code) => return Err(RunError::Other(format!("cannot create {name}: {code}"))),
            }
        }
        let cause = if self.request(plan, &Vec::from_iter(&plan.settings), true).await?.is_none() {
            let essential = plan.settings.iter().filter(|setting| setting.if_omitted.is_none());
            let named: Vec<String> = essential.map(|setting| format!("{}={}", setting.name, setting.value)).collect();
            format!("{}, which it needs", named.join(" and "))
        } else {
            format!("--partitions {} or --replication-factor {}", plan.partitions, plan.replicas)
        };
        Err(RunError::Other(format!("cannot create {name}: the broker refuses {cause}: {refusal}")))
    }

    /// Returns the broker's refusal, if any.
    async fn request(
        &self,
        plan: &TopicPlan,
        omitted: &[&TopicSetting],
        is_dry_run: bool,
    ) -> Result<Option<RDKafkaErrorCode>, RunError> {
        let mut topic = NewTopic::new(&plan.name, plan.partitions, TopicReplication::Fixed(plan.replicas));
        for setting in plan.settings.iter().filter(|setting| omitted.iter().all(|other| other.name != setting.name)) {
            topic = topic.set(setting.name, &setting.value);
        }
        let results = self.client.create_topics([&topic], &Self::options().validate_only(is_dry_run)).await?;
        Ok(results.into_iter().find_map(Result::err).map(|(_, code)| code))
    }

    /// A topic is created before its partitions are up, and a sender that writes to it then can lose its first batch.
    pub fn await_leaders(&self, plans: &[TopicPlan]) -> Result<(), RunError> {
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
}
